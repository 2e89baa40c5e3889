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
#include "_sieve_sums.h"
#include "_sieve_pairs.h"
#include "_sieve_repeats.h"

/* Where rows repeat, the loop goes over the patterns twice, and then over the rows that are left. */
typedef enum { BOUND_PATTERNS, SUM_PATTERNS, SORT_ROWS } Stage;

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

/* Which rows are in a thin cell, and each row's chance of being in the second-order sums. */
INLINE void find_chances(const Work *w, Rows *restrict r) {
    const double third = w->share / 3, per_square = w->per_square, least = per_square ? 1 : 2;
    const double lowest = w->share == 1;
    EACH {
        const double chance = third * (least + r->priority[i] + per_square * r->norm[i]);
        r->chance[i] = chance < lowest ? lowest : chance < 1 ? chance : 1;
    }
    memset(r->is_rare, 0, sizeof r->is_rare);
    for (const Partition *p = w->counter; p < w->counter + w->counters; p++) {
        const uint8_t *restrict thin = w->counted_thin + p->start;
        const int32_t *restrict cell = w->cell + p->cells * BLOCK;
        if (!p->watched) continue;
        EACH_ALONE r->is_rare[i] |= thin[cell[i]];
    }
}

INLINE void leave_out(Work *w, Rows *restrict r, int i) {
    if (r->priority[i] - r->priority[i] != 0) clear_row(w, r, i);
    r->times[i] = 0, r->copies[i] = r->second_order[i] = r->priority[i] = 0;
}

INLINE void bound_patterns(Work *w, const Rows *restrict r) {
    for (int i = 0; i < r->rows; i++) {
        const double bound = r->is_rare[i] ? NAN : w->threshold * r->priority[i] + w->top_up, chance = r->chance[i];
        w->pattern[r->first + i] = (Pattern){bound, chance};
        w->dropped[r->first + i] = (Dropped){(float)(chance > bound && chance < 1 ? chance : bound)};
    }
}

INLINE void count_patterns(Work *w, Rows *restrict r) {
    for (int i = 0; i < r->rows; i++) {
        r->times[i] = w->dropped[r->first + i].rows;
        const double chosen = r->chance[i] < 1 ? w->pattern[r->first + i].second_order : r->times[i];
        r->second_order[i] = chosen ? chosen * r->copies[i] / r->chance[i] : 0;
        r->copies[i] *= r->times[i], r->priority[i] *= r->times[i];
    }
    EACH if (i >= r->rows || !r->times[i]) leave_out(w, r, i);
}

/* Sorts out the rows that are not plainly dropped: the near, the rare, and those to be left. */
INLINE void sort_rows(Work *w, Rows *restrict r) {
    double uniform[BLOCK];
    uint8_t is_other[BLOCK];
    const int rows = r->rows;
    const uint8_t *usable = w->usable && !r->places ? w->usable + r->first : NULL;
    const double threshold = w->threshold, top_up = w->top_up;
    if (r->places) EACH uniform[i] = i < rows ? w->uniform[r->places[i]] : 1;
    else draw_uniforms(&r->stream, uniform);
    /* A NaN priority fails the comparison, so rows with a fault are among the others. */
    EACH is_other[i] = r->is_rare[i] | !(uniform[i] > threshold * r->priority[i] + top_up);
    EACH r->times[i] = 1, r->second_order[i] = uniform[i] < r->chance[i] ? r->copies[i] / r->chance[i] : 0;
    for (int i = 0; usable && i < rows; i++) is_other[i] |= !usable[i];
    for (int i = rows; i < BLOCK; i++) is_other[i] = 1;
    int others[BLOCK];
    const int count = list_marked(is_other, others);
    for (int n = 0; n < count; n++) {
        const int i = others[n];
        if (i >= rows || (usable && !usable[i])) {
            leave_out(w, r, i);
            continue;
        }
        const Py_ssize_t place = place_of(r, i);
        w->uniform[place] = uniform[i];
        if (r->priority[i] - r->priority[i] != 0) {
            w->left[w->left_count++] = place, leave_out(w, r, i);
        } else if (r->is_rare[i]) {
            r->second_order[i] = r->copies[i];
            if (uniform[i] > threshold * r->priority[i] + top_up + join_groups(w, r, i)) continue;
            w->rare[w->rare_count++] = place;
        } else {
            double *values = w->measured + w->near_count * (1 + w->outputs);
            values[0] = r->norm[i], w->near[w->near_count++] = place;
            for (Py_ssize_t k = 0; k < w->outputs; k++) values[1 + k] = w->eta[k * BLOCK + i];
        }
        r->priority[i] = 0;
    }
}

INLINE void sift_block(Work *w, Rows *restrict r, Stage stage) {
    double shape_score[BLOCK];
    const int shapes = w->family == NEGATIVE_BINOMIAL;
    memset(r->norm, 0, sizeof r->norm), memset(r->fault, 0, sizeof r->fault);
    predict(w, r->first, r->rows, r->norm, r->fault);
    weigh_rows(w, r);
    find_chances(w, r);
    if (stage == BOUND_PATTERNS) {
        bound_patterns(w, r);
        return;
    }
    if (stage == SUM_PATTERNS) count_patterns(w, r);
    else sort_rows(w, r);
    EACH r->counted[i] = r->copies[i] != 0 ? r->copies[i] * r->prior[i] : 0;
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
    const int repeats = find_patterns(w);
    choose_copies(w), lay_out_places(w), start_stream(&r->stream, w->stream_words);
    for (Py_ssize_t j = 0; j <= w->numbers + w->products; j++) w->source[j] = (Source){w->z + j * BLOCK, 0, 1};
    EACH w->z[i] = 1;
    for (Py_ssize_t at = 0; at < w->blocks * STAGE; at++) w->stage_z[at] = 1;
    Py_ssize_t others = w->rows;
    for (Stage stage = repeats ? BOUND_PATTERNS : SORT_ROWS; stage <= SORT_ROWS; stage++) {
        if (stage == SUM_PATTERNS) others = count_dropped(w, &r->stream);
        const Py_ssize_t count = stage == SORT_ROWS ? others : w->patterns;
        const int32_t *places = stage == SORT_ROWS ? w->pattern_of : w->example;
        for (Py_ssize_t first = 0; first < count; first += BLOCK) {
            r->first = first, r->rows = (int)Py_MIN(BLOCK, count - first), r->places = repeats ? places + first : NULL;
            if (repeats && stage == SORT_ROWS) copy_rows(w, r->places, r->rows, r->first = 0);
            sift_block(w, r, stage);
        }
    }
    w->weighed = w->patterns + others;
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
