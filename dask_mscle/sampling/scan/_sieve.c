/* The compiled loop behind sieve.py, which explains the method and every argument.
 *
 * It works on blocks of rows that stay in the cache, and is written as simple loops that a
 * compiler vectorises. It trusts nothing: every index and length is checked before use.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "_simd.h"

static Simd simd;

#include "_sieve_types.h"

#include "_sieve_math.h"
#include "_sieve_random.h"
#include "_sieve_predict.h"
#include "_sieve_families.h"
#include "_sieve_pairs.h"

/* One block's rows. `copies` is each one's frequency, and 0 for a row that is not summed. */
typedef struct {
    double norm[BLOCK], fault[BLOCK], priority[BLOCK], y[BLOCK], prior[BLOCK], copies[BLOCK];
    double second_order[BLOCK], counted[BLOCK], own[BLOCK];
    Stream stream;
    int32_t outcome[BLOCK];
    int unsummed[BLOCK], unsummed_count, rows;
    Py_ssize_t first;
} Rows;

/* The terms, the outcomes and the priorities, which are NaN for rows with a fault. */
INLINE void weigh_rows(Work *w, Rows *restrict r) {
    const double *weights = w->z + w->weight_column * BLOCK, *frequency = w->z + w->frequency_column * BLOCK;
    const double *trials = w->z + w->trials_column * BLOCK, *numbers = w->z + w->y_column * BLOCK;
    const double precision = w->precision;
    EACH r->prior[i] = weights[i] * precision, r->copies[i] = frequency[i];
    if (w->weight_column || w->frequency_column || w->trials_column)
        EACH r->fault[i] = (weights[i] > 0) & (frequency[i] > 0) & (trials[i] > 0) ? r->fault[i] : NAN;
    if (w->has_classes) {
        memcpy(r->outcome, w->cell + (w->categories - 1) * BLOCK, sizeof r->outcome);
        EACH r->y[i] = r->outcome[i];
    } else {
        const int some = w->codes > 1, all = w->codes > 2;
        EACH r->y[i] = numbers[i], r->outcome[i] = (some & (numbers[i] > 0)) + (all & (numbers[i] == trials[i]));
    }
    if (w->family == SOFTMAX) {
        softmax_terms(w, r->outcome, r->priority, r->fault);
    } else {
        double *own = r->own, eta[BLOCK];
        read_response(w, r->y, trials, own, r->fault);
        const double *offset = w->z + w->offset_column * BLOCK, *score = w->terms->score;
        const double intercept = w->null_intercept, used = w->offset_column != 0;
        EACH eta[i] = intercept + used * offset[i];
#pragma GCC unroll 1
        for (int null = 0; null <= w->has_null; null++)
            find_terms(w, null ? eta : w->eta, null && !used, r->y, trials, own, null ? w->null : w->terms, r->fault);
        EACH r->priority[i] = score[i] * score[i];
    }
    const double weight = w->weight, base = w->base;
    if (w->by_norm) EACH r->priority[i] *= r->norm[i];
    EACH r->priority[i] = sqrt(r->priority[i]) * r->prior[i] * r->copies[i] * weight + base + r->fault[i];
}

/* Counts row i in its groups. Gives a bound on their keep rates, which only fall as they grow. */
INLINE double join_groups(Work *w, const Rows *r, int i) {
    const double deviation = w->has_classes ? 0 : w->terms->deviation[i];
    double rate = 0;
    for (const Partition *p = w->partition; p < w->partition + w->partitions; p++) {
        const int64_t cell = p->start + w->cell[p->cells * BLOCK + i];
        if (!w->thin[cell]) continue;
        double *sizes = w->group_sizes + 2 * (cell * w->strata + (w->has_classes ? r->outcome[i] : 0));
        sizes[0] += 1, sizes[1] += deviation;
        rate += w->quota * (1 / sizes[0] + (deviation > 0 ? deviation / sizes[1] : 0));
    }
    return rate;
}

/* A zero weight would not cancel a NaN. */
INLINE void clear_row(Work *w, const Rows *r, int i) {
    for (Py_ssize_t j = 1; j <= w->numbers + w->products; j++) {
        if (fabs(w->source[j].at[i]) < 1e100) continue;
        if (w->source[j].at != w->z + j * BLOCK) load_column(w, j, r->first, r->rows, 0);
        w->z[j * BLOCK + i] = 0;
    }
}

/* Sorts out the rows that are not plainly dropped: the near, the rare, and those to be left. */
INLINE void sort_rows(Work *w, Rows *restrict r) {
    double uniform[BLOCK];
    uint8_t is_other[BLOCK], is_rare[BLOCK] = {0};
    const int rows = r->rows;
    const uint8_t *usable = w->usable ? w->usable + r->first : NULL;
    const double threshold = w->threshold, top_up = w->top_up, third = w->share / 3;
    const double per_square = w->per_square, least = per_square ? 1 : 2;
    draw_uniforms(&r->stream, uniform);
    /* A NaN priority fails the comparison, so rows with a fault are among the others. */
    EACH is_other[i] = !(uniform[i] > threshold * r->priority[i] + top_up);
    if (w->share == 1) EACH r->second_order[i] = r->copies[i];
    else if (w->share) EACH {
        const double chance = third * (least + r->priority[i] + per_square * r->norm[i]);
        r->second_order[i] = uniform[i] < chance ? r->copies[i] / (chance < 1 ? chance : 1) : 0;
    }
    for (const Partition *p = w->counter; p < w->counter + w->counters; p++) {
        const uint8_t *restrict thin = w->counted_thin + p->start;
        const int32_t *restrict cell = w->cell + p->cells * BLOCK;
        if (!p->watched) continue;
        EACH_ALONE is_rare[i] |= thin[cell[i]];
    }
    EACH is_other[i] |= is_rare[i];
    for (int i = 0; usable && i < rows; i++) is_other[i] |= !usable[i];
    for (int i = rows; i < BLOCK; i++) is_other[i] = 1;
    int others[BLOCK + 1];
    const int count = list_marked(is_other, others);
    r->unsummed_count = 0;
    for (int n = 0; n < count; n++) {
        const int i = others[n], is_usable = i < rows && (!usable || usable[i]);
        const int sound = r->priority[i] - r->priority[i] == 0;
        if (is_usable) w->uniform[r->first + i] = uniform[i];
        if (!is_usable || !sound) {
            r->unsummed[r->unsummed_count++] = i, r->copies[i] = r->second_order[i] = 0;
            if (is_usable) w->left[w->left_count++] = r->first + i;
            if (!sound) clear_row(w, r, i);
        } else if (is_rare[i]) {
            r->second_order[i] = r->copies[i];
            if (uniform[i] > threshold * r->priority[i] + top_up + join_groups(w, r, i)) continue;
            w->rare[w->rare_count++] = r->first + i;
        } else {
            double *values = w->measured + w->near_count * (1 + w->outputs);
            values[0] = r->norm[i], w->near[w->near_count++] = r->first + i;
            for (Py_ssize_t k = 0; k < w->outputs; k++) values[1 + k] = w->eta[k * BLOCK + i];
        }
        r->priority[i] = 0;
    }
    w->summed += BLOCK - r->unsummed_count, w->priority += dot(r->priority, w->z, 0);
    EACH r->counted[i] = r->copies[i] != 0 ? r->copies[i] * r->prior[i] : 0;
}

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

INLINE int64_t events_among(const Rows *restrict r) {
    int32_t events = 0;
    EACH events += r->outcome[i];
    for (int n = 0; n < r->unsummed_count; n++) events -= r->outcome[r->unsummed[n]];
    return events;
}

/* The census, and what the saturated model and the checks of the response need. */
INLINE void add_counts(Work *w, const Rows *restrict r) {
    for (const Partition *p = w->counter; p < w->counter + w->counters; p++) {
        const int32_t *restrict cell = w->cell + p->cells * BLOCK, codes = w->codes;
        int64_t *restrict counts = w->census + COPIES * p->start * codes;
        int32_t at[BLOCK];
        EACH at[i] = COPIES * (cell[i] * codes + r->outcome[i]) + i % COPIES;
        EACH_ALONE counts[at[i]]++;
        for (int n = 0; n < r->unsummed_count; n++) counts[at[r->unsummed[n]]]--;
    }
    const int weighted = w->weight_column || w->frequency_column || w->trials_column;
    const double *trials = w->z + w->trials_column * BLOCK;
    if (weighted) w->copies += dot(r->copies, w->z, 0), w->prior_total += total_of(trials, r->counted) / w->precision;
    if (w->has_classes) {
        if (weighted) EACH w->class_weights[COPIES * r->outcome[i] + i % COPIES] += r->counted[i];
        if (w->outputs == 1) {
            const int64_t events = events_among(r);
            w->class_rows[0] += BLOCK - r->unsummed_count - events, w->class_rows[COPIES] += events;
        } else {
            EACH w->class_rows[COPIES * r->outcome[i] + i % COPIES] += r->copies[i] != 0;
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
        for (int i = 0; i < r->rows; i++) w->listed[count] = r->first + i, count += r->copies[i] != 0;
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
        const int64_t cluster = w->cluster[r->first + i];
        const int wanted = (uint64_t)cluster < (uint64_t)w->clusters && r->copies[i] != 0;
        chosen[count] = i, out[count] = w->by_cluster + wanted * cluster * width, count += wanted;
    }
#define CHOSEN _Pragma("GCC unroll 4") for (int n = 0; n < count; n++)
    CHOSEN out[n][width - 1] += 1;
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

INLINE void sift_block(Work *w, Rows *restrict r) {
    double shape_score[BLOCK];
    const int shapes = w->family == NEGATIVE_BINOMIAL;
    memset(r->norm, 0, sizeof r->norm), memset(r->fault, 0, sizeof r->fault);
    predict(w, r->first, r->rows, r->norm, r->fault);
    weigh_rows(w, r);
    sort_rows(w, r);
    add_counts(w, r);
    add_likelihoods(w, r);
    if (w->share) stage_rows(w, r->second_order, r->prior);
    if (shapes) add_shape(w, r, shape_score);
    add_scores(w, r);
    if (w->clusters) add_to_clusters(w, r, shapes ? shape_score : NULL);
}

/* Doubles that only the dense loops of a single output read are left where they are. */
INLINE void choose_copies(Work *w) {
    for (Py_ssize_t j = 1; j <= w->numbers; j++)
        w->copied[j] = w->outputs > 1 || w->logged[j - 1] || w->number[j - 1].kind != F8;
    for (Py_ssize_t j = 0; j < w->products; j++) w->copied[w->product[j].first] = w->copied[w->product[j].second] = 1;
    for (Py_ssize_t j = 0; j < w->blocks; j++) w->copied[w->block[j].column] = 1;
    w->copied[w->offset_column] = w->copied[w->y_column] = w->copied[w->trials_column] = 1;
    w->copied[w->weight_column] = w->copied[w->frequency_column] = 1;
}

INLINE void sift_rows(Work *w, Rows *r) {
    choose_copies(w), lay_out_places(w), start_stream(&r->stream, w->stream_words);
    for (Py_ssize_t j = 0; j <= w->numbers + w->products; j++) w->source[j] = (Source){w->z + j * BLOCK, 0, 1};
    EACH w->z[i] = 1;
    for (Py_ssize_t at = 0; at < w->blocks * STAGE; at++) w->stage_z[at] = 1;
    for (r->first = 0; r->first < w->rows; r->first += BLOCK) {
        r->rows = w->rows - r->first < BLOCK ? (int)(w->rows - r->first) : BLOCK;
        sift_block(w, r);
    }
    if (w->staged) add_staged(w);
}

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2,fma"))) static void sift_avx2(Work *w, Rows *r) { sift_rows(w, r); }
__attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma")))
static void sift_avx512(Work *w, Rows *r) { sift_rows(w, r); }
static void sift_best(Work *w, Rows *r) {
    if (simd == SIMD_AVX512) sift_avx512(w, r);
    else if (simd == SIMD_AVX2) sift_avx2(w, r);
    else sift_rows(w, r);
}
#else
static void sift_best(Work *w, Rows *r) { sift_rows(w, r); }
#endif

#include "_sieve_module.h"
