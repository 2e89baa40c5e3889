/* The first-order sums of _sieve.c: counts, likelihoods and scores, over a block's rows. */

/* A shape's score is in the border of both second-order sums, which are summed like two more outputs. */
INLINE void add_shape(Work *w, const Rows *restrict r, double *restrict score) {
    const Terms *t = w->terms;
    double *restrict cross = w->residual + BLOCK, *restrict outer = cross + BLOCK;
    EACH score[i] = r->counted[i] != 0 ? (w->shape_score[(int)r->y[i]] - t->shape_slope[i]) * r->prior[i] : 0;
    EACH cross[i] = t->shape_cross[i], outer[i] = score[i] * t->score[i];
    w->shape_slope += total_of(t->shape_slope, r->counted), w->shape_bend += total_of(t->shape_bend, r->counted);
    EACH score[i] *= r->copies[i];
    double squares[BLOCK];
    EACH squares[i] = score[i] / r->copies[i];
    w->shape_squares += total_of(squares, score);
    if (!w->has_null) return;
    w->null_shape_score -= total_of(w->null->shape_slope, r->counted);
    w->null_shape_cross += total_of(w->null->shape_cross, r->counted);
    w->null_shape_information += total_of(w->null->shape_bend, r->counted);
}

/* Of a Gaussian or a gamma. Without weights, all but the part in `own` is the same for every row. */
INLINE void add_saturated(Work *w, const Rows *restrict r) {
    double value[BLOCK], score[BLOCK], information[BLOCK];
    const int rows = w->weight_column ? BLOCK : 1;
    const double *precision = w->weight_column ? r->prior : &w->precision;
    if (w->family == GAMMA) gamma_normalisers(precision, rows, value, score, information);
    else for (int i = 0; i < rows; i++)
        value[i] = logarithm(precision[i] * 0.15915494309189535) / 2, score[i] = -0.5, information[i] = 0;
    const double copies = dot(r->copies, w->z, 0);
    w->saturated += rows > 1 ? total_of(value, r->copies) : value[0] * copies;
    w->saturated_score += rows > 1 ? total_of(score, r->copies) : score[0] * copies;
    w->saturated_information += rows > 1 ? total_of(information, r->copies) : information[0] * copies;
    if (w->family == GAMMA) w->saturated += total_of(r->own, r->copies) + copies;
}

INLINE void add_likelihoods(Work *w, const Rows *restrict r) {
    const Terms *t = w->terms;
    double values[BLOCK];
    w->loss += total_of(t->loss, r->counted);
    if (w->scales) {
        add_saturated(w, r);
        EACH values[i] = t->loss[i] * t->loss[i] * r->prior[i];
        w->squared_loss += total_of(values, r->counted);
    }
    if (w->pearson) {
        EACH values[i] = t->score[i] * t->score[i] / t->expected[i];
        w->pearson_total += total_of(values, r->counted);
    }
    if (!w->has_null) return;
    w->null_loss += total_of(w->null->loss, r->counted), w->null_score += total_of(w->null->score, r->counted);
    w->null_information += total_of(w->null->observed, r->counted);
}

/* The census, and what the saturated model and the checks of the response need. */
INLINE void add_counts(Work *w, const Rows *restrict r) {
    for (const Partition *p = w->counter; p < w->counter + w->counters; p++) {
        const int32_t *restrict cell = w->cell + p->cells * BLOCK, codes = w->codes;
        int64_t *restrict counts = w->census + COPIES * p->start * codes;
        int32_t at[BLOCK];
        EACH at[i] = COPIES * (cell[i] * codes + r->outcome[i]) + i % COPIES;
        EACH_ALONE counts[at[i]] += r->times[i];
    }
    int32_t summed = 0, events = 0;
    EACH summed += r->times[i];
    w->summed += summed, w->priority += dot(r->priority, w->z, 0);
    const int weighted = w->weight_column || w->frequency_column || w->trials_column;
    const double *trials = w->z + w->trials_column * BLOCK;
    if (weighted) w->copies += dot(r->copies, w->z, 0), w->prior_total += total_of(trials, r->counted) / w->precision;
    if (w->has_classes) {
        if (weighted) EACH w->class_weights[COPIES * r->outcome[i] + i % COPIES] += r->counted[i];
        if (w->outputs == 1) {
            EACH events += r->outcome[i] ? r->times[i] : 0;
            w->class_rows[0] += summed - events, w->class_rows[COPIES] += events;
        } else {
            EACH w->class_rows[COPIES * r->outcome[i] + i % COPIES] += r->times[i];
        }
        return;
    }
    double shown[BLOCK], low = w->lowest_y, high = w->highest_y;
    int64_t beyond = 0;
    if (w->trials_column) EACH shown[i] = r->y[i] / trials[i];
    else EACH shown[i] = r->y[i];
    EACH beyond |= (r->copies[i] != 0) & ((shown[i] < low) | (shown[i] > high));
    for (int i = 0; beyond && i < BLOCK; i++) {
        low = shown[i] < low && r->copies[i] != 0 ? shown[i] : low;
        high = shown[i] > high && r->copies[i] != 0 ? shown[i] : high;
    }
    w->lowest_y = low, w->highest_y = high;
    if (w->family >= GAUSSIAN && w->family != NEGATIVE_BINOMIAL) return;
    /* Small counts go in a table; NumPy gets a list of others. */
    const int32_t tabled = (int32_t)w->tabled;
    int32_t at[BLOCK], is_tabled = (w->family == POISSON || w->family == NEGATIVE_BINOMIAL) && w->has_zeros;
    if (is_tabled) EACH {
        const double y = r->copies[i] != 0 ? r->y[i] : 0;
        const int32_t whole = (int32_t)(y < tabled ? y : 0);
        at[i] = COPIES * whole + i % COPIES, is_tabled &= whole == y;
    }
    if (is_tabled) {
        double *restrict totals = w->y_weights;
        EACH_ALONE totals[at[i]] += r->counted[i];
    } else {
        int64_t count = w->listed_count;
        for (int i = 0; i < r->rows; i++)
            if (r->times[i]) w->listed[count] = place_of(r, i), w->listed_copies[count++] = r->copies[i];
        w->listed_count = count;
    }
}

INLINE void add_dense_scores(Work *w) {
    Py_ssize_t k = 0;
    for (; w->outputs > 1 && k + 3 <= w->score_rows; k += 3)
        for (Py_ssize_t j = 0; j < w->dense; j += 4) {
            const double *a = COLUMN(0), *b = COLUMN(1), *c = COLUMN(2), *d = COLUMN(3);
            const double *r = w->residual + k * BLOCK, *s = r + BLOCK, *t = s + BLOCK;
            TILE_SUMS(BLOCK);
            for (int m = 0; m < 3; m++)
                for (int n = 0; n < 4 && j + n < w->dense; n++)
                    w->score[COPIES * ((k + m) * w->places + j + n)] += sums[m][n];
        }
    for (; k < w->score_rows; k++)
        for (Py_ssize_t j = 0; j < w->dense; j++) {
            const Source x = SOURCE(0);
            if (w->outputs == 1 && !k) prefetch(x.at, 12 * BLOCK, 4 * BLOCK);
            w->score[COPIES * (k * w->places + j)] += dot(w->residual + k * BLOCK, x.at, x.center) * x.scale;
        }
}

/* From here on `residual` holds each row's score times its weight and its copies. */
INLINE void add_scores(Work *w, const Rows *restrict r) {
    for (Py_ssize_t k = 0; k < w->score_rows; k++) {
        double *residual = w->residual + k * BLOCK;
        const double *plain = k || w->family == SOFTMAX ? residual : w->terms->score;
#pragma omp simd
        EACH residual[i] = r->counted[i] != 0 ? plain[i] * r->counted[i] : 0;
    }
    add_dense_scores(w);
    for (const Block *block = w->block; block < w->block + w->blocks; block++)
        for (Py_ssize_t k = 0; k < w->score_rows; k++) {
            const int32_t *restrict cell = w->cell + block->cells * BLOCK;
            const double *restrict z = w->z + block->column * BLOCK, *restrict u = w->residual + k * BLOCK;
            double *restrict total = w->score + COPIES * (k * w->places + block->first);
            int32_t at[BLOCK];
            double values[BLOCK];
            EACH at[i] = COPIES * cell[i] + i % COPIES, values[i] = u[i] * z[i];
            EACH_ALONE total[at[i]] += values[i];
        }
}

/* A cluster has each output's slots, then the shape's score, then its number of rows. */
INLINE void add_to_clusters(Work *w, const Rows *restrict r, const double *shape_score) {
    const Py_ssize_t width = w->outputs * w->slots + 2;
    double *out[BLOCK + 1], score[BLOCK];
    int chosen[BLOCK + 1], count = 0;
    for (int i = 0; i < r->rows; i++) {
        const int64_t cluster = w->cluster[place_of(r, i)];
        const int wanted = (uint64_t)cluster < (uint64_t)w->clusters && r->copies[i] != 0;
        chosen[count] = i, out[count] = w->by_cluster + wanted * cluster * width, count += wanted;
    }
#define CHOSEN _Pragma("GCC unroll 4") for (int n = 0; n < count; n++)
    CHOSEN out[n][width - 1] += r->times[chosen[n]];
    if (shape_score) CHOSEN out[n][width - 2] += shape_score[chosen[n]];
    for (Py_ssize_t k = 0; k < w->outputs; k++) {
        const double *restrict residual = w->residual + k * BLOCK;
        for (Py_ssize_t j = 0; j < w->dense; j++) {
            const Source x = SOURCE(0);
            const Py_ssize_t slot = k * w->slots + j;
            EACH score[i] = residual[i] * (x.at[i] - x.center) * x.scale;
            CHOSEN out[n][slot] += score[chosen[n]];
        }
        for (const Block *b = w->model_block; b < w->model_block + w->model_blocks; b++) {
            const int32_t *restrict cell = w->cell + b->cells * BLOCK;
            const Py_ssize_t first = k * w->slots + b->first;
            EACH score[i] = residual[i] * w->z[b->column * BLOCK + i];
            CHOSEN out[n][first + cell[chosen[n]]] += score[chosen[n]];
        }
    }
}
