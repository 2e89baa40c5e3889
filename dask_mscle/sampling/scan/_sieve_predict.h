/* The first step of _sieve.c: from a block of rows to its cells, predictors and norms. */

/* The processor cannot follow dozens of columns at once, so the next block is asked for. */
INLINE void prefetch(const void *data, Py_ssize_t start, int bytes) {
#if defined(__GNUC__)
    for (int at = 0; at < bytes; at += 64) __builtin_prefetch((void *)((uintptr_t)data + start + at), 0, 2);
#endif
}

INLINE void prefetch_next(Column column, Py_ssize_t first) {
    prefetch(column.data, (first + BLOCK) * WIDTHS[column.kind], BLOCK * WIDTHS[column.kind]);
}

#define READ_AS(TYPE, STATEMENT)                                      \
    for (int i = 0; i < rows; i++) {                                  \
        TYPE value = ((const TYPE *)column.data)[first + i];          \
        STATEMENT;                                                    \
    }                                                                 \
    break
#define READ_WHOLE(STATEMENT)                                         \
    case I8: READ_AS(int64_t, STATEMENT);                             \
    case I4: READ_AS(int32_t, STATEMENT);                             \
    case I2: READ_AS(int16_t, STATEMENT);                             \
    case I1: READ_AS(int8_t, STATEMENT);                              \
    case U4: READ_AS(uint32_t, STATEMENT);                            \
    case U2: READ_AS(uint16_t, STATEMENT);                            \
    case U1: READ_AS(uint8_t, STATEMENT)

INLINE void load_number(Column column, Py_ssize_t first, int rows, double center, double scale,
                        double *restrict out) {
    if (column.values) for (int i = 0; i < rows; i++) {
        const uint64_t at = ((const uint64_t *)column.data)[first + i];
        out[i] = (column.values[at < (uint64_t)column.size ? at : 0] - center) * scale;
    }
    else switch (column.kind) {
    case F8: READ_AS(double, out[i] = (value - center) * scale);
    case F4: READ_AS(float, out[i] = (value - center) * scale);
    READ_WHOLE(out[i] = ((sizeof value < 8 ? value : as_double(value)) - center) * scale);
    }
    for (int i = rows; i < BLOCK; i++) out[i] = 0;
    prefetch_next(column, first);
}

/* Marks rows whose value the pilot does not know by making `fault` NaN. */
INLINE void load_category(const Category *category, Py_ssize_t first, int rows,
                          int32_t *restrict out, double *restrict fault) {
    const Column column = category->column;
    const uint64_t low = (uint64_t)category->low, last = (uint64_t)category->size - 1;
    const int64_t *restrict lookup = category->lookup;
    int32_t signs = 0;
    switch (column.kind) {
    READ_WHOLE(uint64_t at = (uint64_t)value - low; out[i] = (int32_t)(at < last ? at : last));
    default: break;
    }
    for (int i = rows; i < BLOCK; i++) out[i] = 0;
    prefetch_next(column, first);
    EACH_ALONE out[i] = (int32_t)lookup[out[i]];
    EACH signs |= out[i];
    if (signs >= 0) return;
    EACH fault[i] = out[i] < 0 ? NAN : fault[i];
    EACH out[i] = out[i] < 0 ? 0 : out[i];
}

/* Brings column j's numbers into z, or only says where they are if they need not be there. */
INLINE void load_column(Work *w, Py_ssize_t j, Py_ssize_t first, int rows, int in_place) {
    double *restrict z = w->z + j * BLOCK;
    const double center = w->center[j - 1], scale = w->scale[j - 1];
    const Column column = w->number[j - 1];
    if (in_place) {
        w->source[j] = (Source){(const double *)column.data + first, center, scale};
        return;
    }
    const int logged = w->logged[j - 1];
    w->source[j] = (Source){z, 0, 1};
    load_number(column, first, rows, logged ? 0 : center, logged ? 1 : scale, z);
    if (logged) EACH z[i] = (logarithm(z[i]) - center) * scale;
}

/* Dense columns go four at a time from column j; past the last, zeros stand in. */
static const double zeros[BLOCK];
#define SOURCE(n) (j + n < w->dense ? w->source[w->dense_column[j + n]] : (Source){zeros, 0, 0})
#define COLUMN(n) SOURCE(n).at
#define REACH(n) (j + n < w->dense ? w->reach[j + n] : 0)
#define SLOPE(k, n) (j + n < w->dense ? w->table[(k) * w->places + j + n] : 0)

/* The norms, the largest square of a column times its reach, and the first predictor.
 * It asks for the first half of the next block as it goes, and
 * add_dense_scores for the second, so that the memory is never idle. */
INLINE void add_first_output(Work *w, double *restrict norm, double *restrict peak, double *restrict eta) {
    for (Py_ssize_t j = 0; j < w->dense; j += 4) {
        const Source a = SOURCE(0), b = SOURCE(1), c = SOURCE(2), d = SOURCE(3);
        const double sa = SLOPE(0, 0), sb = SLOPE(0, 1), sc = SLOPE(0, 2), sd = SLOPE(0, 3);
        const double ra = REACH(0), rb = REACH(1), rc = REACH(2), rd = REACH(3);
        for (int start = 0; start < BLOCK; start += 32) {
            const Py_ssize_t ahead = 8 * BLOCK + 4 * start;
            if (w->outputs == 1) {
                prefetch(a.at, ahead, 128), prefetch(b.at, ahead, 128);
                prefetch(c.at, ahead, 128), prefetch(d.at, ahead, 128);
            }
#pragma omp simd
            for (int i = start; i < start + 32; i++) {
                const double za = (a.at[i] - a.center) * a.scale, zb = (b.at[i] - b.center) * b.scale;
                const double zc = (c.at[i] - c.center) * c.scale, zd = (d.at[i] - d.center) * d.scale;
                const double qa = za * za, qb = zb * zb, qc = zc * zc, qd = zd * zd;
                /* A sum is no smaller than its largest part, and nearly always small enough. */
                const double out = qa * ra + qb * rb + qc * rc + qd * rd;
                norm[i] += (qa + qb) + (qc + qd), peak[i] = out > peak[i] ? out : peak[i];
                eta[i] = eta[i] + sa * za + sb * zb + sc * zc + sd * zd;
            }
        }
    }
}

/* With several outputs every column is in z. They go two by four, which halves the reads. */
INLINE void add_other_outputs(Work *w) {
    double unused[BLOCK] = {0};
    for (Py_ssize_t k = 1; k < w->outputs; k += 2) {
        const Py_ssize_t next = k + 1 < w->outputs ? k + 1 : k;
        double *restrict s = w->eta + k * BLOCK, *restrict t = next > k ? s + BLOCK : unused;
        for (Py_ssize_t j = 0; j < w->dense; j += 4) {
            const double *a = COLUMN(0), *b = COLUMN(1), *c = COLUMN(2), *d = COLUMN(3);
            const double sa = SLOPE(k, 0), sb = SLOPE(k, 1), sc = SLOPE(k, 2), sd = SLOPE(k, 3);
            const double ta = SLOPE(next, 0), tb = SLOPE(next, 1), tc = SLOPE(next, 2), td = SLOPE(next, 3);
#pragma omp simd
            EACH {
                const double za = a[i], zb = b[i], zc = c[i], zd = d[i];
                s[i] = s[i] + sa * za + sb * zb + sc * zc + sd * zd;
                t[i] = t[i] + ta * za + tb * zb + tc * zc + td * zd;
            }
        }
    }
}

/* Sets `outside` to `mark` where column j is beyond its (low, high) limits. */
#define MARK_BEYOND(limits, j, outside, mark)                                   \
    do {                                                                        \
        const Source x = w->source[j];                                          \
        const double low = (limits)[2 * (j) - 2], high = (limits)[2 * (j) - 1]; \
        EACH {                                                                  \
            const double value = (x.at[i] - x.center) * x.scale;                \
            (outside)[i] = (value < low) | (value > high) ? (mark) : (outside)[i]; \
        }                                                                       \
    } while (0)

INLINE void find_cells(Work *w, Py_ssize_t first, int rows, double *restrict fault) {
    for (Py_ssize_t j = 0; j < w->categories; j++)
        load_category(w->category + j, first, rows, w->cell + j * BLOCK, fault);
    memset(w->cell + w->categories * BLOCK, 0, w->cuts * BLOCK * sizeof(int32_t));
    for (const CutPart *part = w->cut_part; part < w->cut_part + w->cut_parts; part++) {
        int32_t *restrict side = w->cell + (w->categories + part->cut) * BLOCK;
        MARK_BEYOND(w->base_value, part->column, side, 1);
    }
    for (Py_ssize_t j = 0; j < w->pairs; j++) {
        int32_t *restrict out = w->cell + (w->categories + w->cuts + j) * BLOCK;
        const int32_t *a = w->cell + w->pair[j].first * BLOCK, *b = w->cell + w->pair[j].second * BLOCK;
        const int32_t stride = (int32_t)w->size[w->pair[j].second];
        EACH out[i] = a[i] * stride + b[i];
    }
}

/* `by_place` has the places' weights in the norm and their effects in pairs, so that one look-up finds two. */
INLINE void add_levels(Work *w, double *restrict norm) {
    const Py_ssize_t stride = (w->outputs + 2) / 2 * 2;
    for (Py_ssize_t k = 0; k < stride; k += 2) {
        double sums[BLOCK][2] = {{0}}, factors[BLOCK][2];
        for (const Block *block = w->block; block < w->block + w->blocks; block++) {
            const int32_t *restrict cell = w->cell + block->cells * BLOCK;
            const double *restrict z = w->z + block->column * BLOCK;
            const double *restrict table = w->by_place + k * w->places + 2 * block->first;
            if (!block->column) {
                EACH_ALONE add_pair(sums[i], table + 2 * cell[i]);
                continue;
            }
            EACH_ALONE memcpy(factors[i], table + 2 * cell[i], sizeof factors[i]);
            EACH sums[i][0] += factors[i][0] * z[i] * (k ? 1 : z[i]), sums[i][1] += factors[i][1] * z[i];
        }
        double *restrict first = k ? w->eta + (k - 1) * BLOCK : norm, *restrict second = w->eta + k * BLOCK;
        EACH first[i] += sums[i][0];
        if (k < w->outputs) EACH second[i] += sums[i][1];
    }
}

INLINE void find_raw_norm(Work *w, double *restrict norm) {
    EACH norm[i] = 0;
    for (Py_ssize_t j = 0; j < w->dense; j++) {
        const Source x = SOURCE(0);
        const double center = w->raw_column[2 * j], scale = w->raw_column[2 * j + 1] * x.scale;
        EACH {
            const double value = (x.at[i] - x.center) * scale + center;
            norm[i] += value * value;
        }
    }
}

INLINE void lay_out_places(Work *w) {
    for (Py_ssize_t k = 0; k <= w->outputs; k++) {
        const double *values = k ? w->table + (k - 1) * w->places : w->place_weight;
        for (Py_ssize_t j = w->dense; j < w->places; j++) w->by_place[k / 2 * 2 * w->places + 2 * j + k % 2] = values[j];
    }
}

/* The linear predictors and the squared norms. A row with a value that is not finite, or may be far
 * from the pilot's, gets a `fault` of NaN. */
INLINE void predict(Work *w, Py_ssize_t first, int rows, double *restrict norm, double *restrict fault) {
    for (Py_ssize_t j = 1; j <= w->numbers; j++)
        load_column(w, j, first, rows, rows == BLOCK && !w->copied[j]);
    for (Py_ssize_t j = 0; j < w->products; j++) {
        double *restrict out = w->z + (1 + w->numbers + j) * BLOCK;
        const double *a = w->z + w->product[j].first * BLOCK, *b = w->z + w->product[j].second * BLOCK;
        EACH out[i] = a[i] * b[i];
    }
    find_cells(w, first, rows, fault);
    for (Py_ssize_t k = 0; k < w->outputs; k++) {
        double *restrict eta = w->eta + k * BLOCK;
        const double *offset = w->z + w->offset_column * BLOCK;
        EACH eta[i] = w->offset_column ? offset[i] : 0;
    }
    double peak[BLOCK] = {0};
    add_first_output(w, norm, peak, w->eta);
    add_other_outputs(w);
    if (w->raw_column) find_raw_norm(w, norm);
    for (Py_ssize_t j = 0; j < w->checks; j++) MARK_BEYOND(w->usual, w->checked[j], fault, NAN);
    if (w->blocks) add_levels(w, norm);
    EACH fault[i] += peak[i] < 1 ? (norm[i] + w->eta[i]) * 0 : NAN;
    const double low = w->lowest_eta, high = w->highest_eta;
    double *restrict eta = w->eta;
    EACH eta[i] = eta[i] < low ? low : eta[i] > high ? high : eta[i];
}
