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

#define BLOCK 256
/* Sums by level are kept in this many copies, so that a run of one level need not queue. */
#define COPIES 4
#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#define restrict __restrict
#endif
#define EACH for (int i = 0; i < BLOCK; i++)

enum { SOFTMAX, POISSON, GAUSSIAN };
typedef enum { F8, F4, I8, I4, I2, I1, U4, U2, U1 } Kind;

typedef struct { const void *data; Kind kind; } Column;
typedef struct { Column column; int64_t low, size; const int64_t *lookup; } Category;

typedef struct {
    Py_ssize_t rows, numbers, products, dense, categories, pairs, blocks, outputs, slots, levels;
    Column *number;
    Category *category;
    const int64_t *product, *dense_column, *size, *pair, *block;
    const double *center, *scale, *table, *slot_weight, *uniform;
    const uint8_t *usable, *logged;
    int family, by_norm, offset_column, y_column;
    double lowest_eta, highest_eta, precision, weight, base, threshold;
    double *total, *copied_total, *z, *eta, rest, dispersion_total, lowest_y, highest_y;
    int64_t *count, *copied_count, *left, settled, leftover;
    int32_t *cell;
} Work;

/* exp to about two units in the last place, without the library call that stops vectorising. */
INLINE double exponential(double x) {
    const double shifter = 6755399441055744.0; /* 1.5 * 2^52: adding it rounds to an integer */
    x = x > -700 ? x : -700;
    x = x < 700 ? x : 700;
    double shifted = x * 1.4426950408889634 + shifter, k = shifted - shifter;
    double r = x - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10, r2 = r * r;
    double even = 1. / 479001600, odd = 1. / 6227020800;
    even = even * r2 + 1. / 3628800, odd = odd * r2 + 1. / 39916800;
    even = even * r2 + 1. / 40320, odd = odd * r2 + 1. / 362880;
    even = even * r2 + 1. / 720, odd = odd * r2 + 1. / 5040;
    even = even * r2 + 1. / 24, odd = odd * r2 + 1. / 120;
    even = even * r2 + 1. / 2, odd = odd * r2 + 1. / 6;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&shifted, &bits, 8);
    return (1 + (r + r2 * (even + r * odd))) * shifted;
}

/* log, likewise; NaN for anything but a positive, finite, normal number. */
INLINE double logarithm(double x) {
    uint64_t bits;
    double mantissa, exponent;
    memcpy(&bits, &x, 8);
    const uint64_t power = (bits + 0x00095f619980c433) >> 52; /* puts the mantissa in 0.71..1.41 */
    const uint64_t scaled = bits - ((power - 1023) << 52), shifted = power | 0x4330000000000000;
    memcpy(&mantissa, &scaled, 8), memcpy(&exponent, &shifted, 8);
    const double s = (mantissa - 1) / (mantissa + 1), s2 = s * s, s4 = s2 * s2;
    const double even = (((1. / 19 * s4 + 1. / 15) * s4 + 1. / 11) * s4 + 1. / 7) * s4 + 1. / 3;
    const double odd = (((1. / 21 * s4 + 1. / 17) * s4 + 1. / 13) * s4 + 1. / 9) * s4 + 1. / 5;
    const double value = (exponent - (4503599627370496.0 + 1023)) * 0.6931471805599453 +
                         2 * (s + s * s2 * (even + s2 * odd));
    return (x > 1e-300) & (x < 1e300) ? value : NAN;
}

INLINE double dot(const double *restrict a, const double *restrict b) {
    /* Four sums, so that each addition need not wait for the one before. */
    enum { PART = BLOCK / 4 };
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (int i = 0; i < PART; i++) {
        s0 += a[i] * b[i], s1 += a[i + PART] * b[i + PART];
        s2 += a[i + 2 * PART] * b[i + 2 * PART], s3 += a[i + 3 * PART] * b[i + 3 * PART];
    }
    return (s0 + s1) + (s2 + s3);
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
    switch (column.kind) {
    case F8: READ_AS(double, out[i] = (value - center) * scale);
    case F4: READ_AS(float, out[i] = (value - center) * scale);
    READ_WHOLE(out[i] = ((double)value - center) * scale);
    }
    for (int i = rows; i < BLOCK; i++) out[i] = 0;
#if defined(__GNUC__)
    /* The processor cannot follow dozens of columns at once, so ask for the next block. */
    const uintptr_t width = column.kind == F8 || column.kind == I8 ? 8 : 4;
    const uintptr_t next = (uintptr_t)column.data + (first + BLOCK) * width;
    for (uintptr_t at = next; at < next + BLOCK * width; at += 64) __builtin_prefetch((void *)at, 0, 2);
#endif
}

/* Marks rows whose value the pilot does not know by making `fault` NaN. */
INLINE void load_category(const Category *category, Py_ssize_t first, int rows,
                          int32_t *restrict out, double *restrict fault) {
    const Column column = category->column;
    const uint64_t low = (uint64_t)category->low, size = (uint64_t)category->size;
    const int64_t *restrict lookup = category->lookup;
    switch (column.kind) {
    READ_WHOLE(uint64_t at = (uint64_t)value - low; out[i] = at < size ? (int32_t)lookup[at] : -1);
    default: break;
    }
    for (int i = rows; i < BLOCK; i++) out[i] = 0;
    EACH fault[i] = out[i] < 0 ? NAN : fault[i];
    EACH out[i] = out[i] < 0 ? 0 : out[i];
}

/* Dense columns go four at a time from column j; past the last, zeros stand in. */
static const double zeros[BLOCK];
#define COLUMN(n) (j + n < w->dense ? w->z + w->dense_column[j + n] * BLOCK : zeros)
#define SLOPE(n) (j + n < w->dense ? w->table[k * w->slots + j + n] : 0)

/* The linear predictors and the squared norms. A value that is not finite ends up in `fault`. */
INLINE void predict(Work *w, Py_ssize_t first, int rows, double *restrict norm,
                    double *restrict fault) {
    for (Py_ssize_t j = 0; j < w->numbers; j++) {
        double *restrict z = w->z + (1 + j) * BLOCK;
        const double center = w->center[j], scale = w->scale[j];
        const int logged = w->logged[j];
        load_number(w->number[j], first, rows, logged ? 0 : center, logged ? 1 : scale, z);
        if (logged) EACH z[i] = (logarithm(z[i]) - center) * scale;
    }
    for (Py_ssize_t j = 0; j < w->products; j++) {
        double *restrict out = w->z + (1 + w->numbers + j) * BLOCK;
        const double *a = w->z + w->product[2 * j] * BLOCK, *b = w->z + w->product[2 * j + 1] * BLOCK;
        EACH out[i] = a[i] * b[i];
    }
    for (Py_ssize_t j = 0; j < w->categories; j++)
        load_category(w->category + j, first, rows, w->cell + j * BLOCK, fault);
    for (Py_ssize_t j = 0; j < w->pairs; j++) {
        int32_t *restrict out = w->cell + (w->categories + j) * BLOCK;
        const int32_t *a = w->cell + w->pair[2 * j] * BLOCK, *b = w->cell + w->pair[2 * j + 1] * BLOCK;
        const int32_t stride = (int32_t)w->size[w->pair[2 * j + 1]];
        EACH out[i] = a[i] * stride + b[i];
    }
    for (Py_ssize_t k = 0; k < w->outputs; k++) {
        double *restrict eta = w->eta + k * BLOCK;
        const double *offset = w->z + w->offset_column * BLOCK;
        EACH eta[i] = w->offset_column ? offset[i] : 0;
    }
    for (Py_ssize_t j = 0; j < w->dense; j += 4) {
        const double *a = COLUMN(0), *b = COLUMN(1), *c = COLUMN(2), *d = COLUMN(3);
        EACH norm[i] += a[i] * a[i] + b[i] * b[i] + c[i] * c[i] + d[i] * d[i];
        for (Py_ssize_t k = 0; k < w->outputs; k++) {
            double *restrict eta = w->eta + k * BLOCK;
            const double sa = SLOPE(0), sb = SLOPE(1), sc = SLOPE(2), sd = SLOPE(3);
            EACH eta[i] += sa * a[i] + sb * b[i] + sc * c[i] + sd * d[i];
        }
    }
    for (const int64_t *block = w->block; block < w->block + 3 * w->blocks; block += 3) {
        const int32_t *restrict cell = w->cell + block[0] * BLOCK;
        const double *restrict z = w->z + block[1] * BLOCK;
        const double *restrict weight = w->slot_weight + block[2];
        EACH norm[i] += weight[cell[i]] * z[i] * z[i];
        for (Py_ssize_t k = 0; k < w->outputs; k++) {
            double *restrict eta = w->eta + k * BLOCK;
            const double *restrict effect = w->table + k * w->slots + block[2];
            EACH eta[i] += effect[cell[i]] * z[i];
        }
    }
    EACH fault[i] += (norm[i] + w->eta[i]) * 0;
}

/* Replaces the predictors by the scores, and gives each row's squared residual size. */
INLINE void score(Work *w, double *restrict size, double *restrict fault) {
    double *restrict eta = w->eta;
    const double *restrict y = w->z + w->y_column * BLOCK;
    if (w->family == SOFTMAX) {
        const int32_t *restrict label = w->cell + (w->categories - 1) * BLOCK;
        double total[BLOCK], baseline[BLOCK];
        EACH total[i] = 1, baseline[i] = size[i] = 0;
        for (Py_ssize_t k = 0; k < w->outputs; k++) {
            double *restrict odds = eta + k * BLOCK;
            EACH fault[i] = odds[i] < 600 ? fault[i] : NAN;
            EACH odds[i] = exponential(odds[i]), total[i] += odds[i];
        }
        EACH total[i] = 1 / total[i];
        for (int32_t k = 0; k < w->outputs; k++) {
            double *restrict r = eta + k * BLOCK;
            EACH r[i] = (label[i] == k + 1 ? 1.0 : 0.0) - r[i] * total[i];
            EACH size[i] += r[i] * r[i], baseline[i] += r[i];
        }
        if (w->by_norm & 2) EACH size[i] += baseline[i] * baseline[i];
        return;
    }
    if (w->family == POISSON) {
        const double low = w->lowest_eta, high = w->highest_eta, whole = 4503599627370496.0;
        EACH eta[i] = exponential(eta[i] < low ? low : eta[i] > high ? high : eta[i]);
        EACH fault[i] = (y[i] >= 0) & (y[i] + whole - whole == y[i]) ? fault[i] : NAN;
    }
    EACH eta[i] = (y[i] - eta[i]) * w->precision, size[i] = eta[i] * eta[i];
}

/* Several outputs go three by four, which reads each value a third as often. */
INLINE void add_dense_scores(Work *w) {
    Py_ssize_t k = 0;
    for (; k + 3 <= w->outputs; k += 3)
        for (Py_ssize_t j = 0; j < w->dense; j += 4) {
            const double *a = COLUMN(0), *b = COLUMN(1), *c = COLUMN(2), *d = COLUMN(3);
            const double *r = w->eta + k * BLOCK, *s = r + BLOCK, *t = s + BLOCK;
            double ra = 0, rb = 0, rc = 0, rd = 0, sa = 0, sb = 0, sc = 0, sd = 0;
            double ta = 0, tb = 0, tc = 0, td = 0;
#pragma omp simd reduction(+ : ra, rb, rc, rd, sa, sb, sc, sd, ta, tb, tc, td)
            for (int i = 0; i < BLOCK; i++) {
                ra += r[i] * a[i], rb += r[i] * b[i], rc += r[i] * c[i], rd += r[i] * d[i];
                sa += s[i] * a[i], sb += s[i] * b[i], sc += s[i] * c[i], sd += s[i] * d[i];
                ta += t[i] * a[i], tb += t[i] * b[i], tc += t[i] * c[i], td += t[i] * d[i];
            }
            const double sums[3][4] = {{ra, rb, rc, rd}, {sa, sb, sc, sd}, {ta, tb, tc, td}};
            for (int m = 0; m < 3; m++)
                for (int n = 0; n < 4 && j + n < w->dense; n++)
                    w->total[(k + m) * w->slots + j + n] += sums[m][n];
        }
    for (; k < w->outputs; k++)
        for (Py_ssize_t j = 0; j < w->dense; j++)
            w->total[k * w->slots + j] += dot(w->eta + k * BLOCK, COLUMN(0));
}

INLINE void sift_block(Work *w, Py_ssize_t first, int rows) {
    double norm[BLOCK] = {0}, fault[BLOCK] = {0}, priority[BLOCK], share[BLOCK] = {0};
    predict(w, first, rows, norm, fault);
    score(w, priority, fault);
    if (w->by_norm & 1) EACH priority[i] *= norm[i];
    EACH priority[i] = sqrt(priority[i]) * w->weight + w->base + fault[i];

    /* A NaN priority fails the comparison, so a row with any fault is left too. */
    int others[BLOCK], count = 0;
    const double *restrict uniform = w->uniform + first;
    for (int i = 0; i < rows; i++) share[i] = uniform[i] > w->threshold * priority[i] ? 1 : 0;
    if (w->usable)
        for (int i = 0; i < rows; i++) share[i] = w->usable[first + i] ? share[i] : 0;
    for (int i = 0; i < BLOCK; i++) others[count] = i, count += share[i] == 0;
    w->settled += BLOCK - count;
    for (int n = 0; n < count; n++) {
        const int i = others[n];
        if (i < rows && (!w->usable || w->usable[first + i])) w->left[w->leftover++] = first + i;
        if (priority[i] - priority[i] != 0)
            for (Py_ssize_t j = 1; j <= w->numbers + w->products; j++) w->z[j * BLOCK + i] = 0;
        for (Py_ssize_t k = 0; k < w->outputs; k++) w->eta[k * BLOCK + i] = 0;
        priority[i] = 0;
    }

    w->rest += dot(priority, share);
    add_dense_scores(w);
    for (const int64_t *block = w->block; block < w->block + 3 * w->blocks; block += 3)
        for (Py_ssize_t k = 0; k < w->outputs; k++) {
            const int32_t *restrict cell = w->cell + block[0] * BLOCK;
            const double *restrict z = w->z + block[1] * BLOCK, *restrict r = w->eta + k * BLOCK;
            double *restrict total = w->copied_total + COPIES * (k * w->slots + block[2]);
            for (int i = 0; i < BLOCK; i += COPIES)
                for (int c = 0; c < COPIES; c++) total[COPIES * cell[i + c] + c] += r[i + c] * z[i + c];
        }
    int64_t *counts = w->copied_count;
    for (Py_ssize_t j = 0; j < w->categories; counts += COPIES * w->size[j++]) {
        const int32_t *restrict cell = w->cell + j * BLOCK;
        for (int i = 0; i < BLOCK; i += COPIES)
            for (int c = 0; c < COPIES; c++) counts[COPIES * cell[i + c] + c]++;
        for (int n = 0; n < count; n++) counts[COPIES * cell[others[n]] + n % COPIES]--;
    }
    if (w->family == GAUSSIAN)
        w->dispersion_total += (dot(w->eta, w->eta) / w->precision - (BLOCK - count)) / 2;
    if (w->family != SOFTMAX) {
        const double *restrict y = w->z + w->y_column * BLOCK;
        double low = w->lowest_y, high = w->highest_y;
        EACH if ((y[i] < low || y[i] > high) && share[i] != 0) {
            low = y[i] < low ? y[i] : low;
            high = y[i] > high ? y[i] : high;
        }
        w->lowest_y = low, w->highest_y = high;
    }
}

INLINE void sift_rows(Work *w) {
    EACH w->z[i] = 1;
    for (Py_ssize_t first = 0; first < w->rows; first += BLOCK)
        sift_block(w, first, w->rows - first < BLOCK ? (int)(w->rows - first) : BLOCK);
    for (Py_ssize_t at = 0; at < COPIES * w->outputs * w->slots; at++)
        w->total[at / COPIES] += w->copied_total[at];
    for (Py_ssize_t at = 0; at < COPIES * w->levels; at++) w->count[at / COPIES] += w->copied_count[at];
}

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2,fma"))) static void sift_avx2(Work *w) { sift_rows(w); }
static void sift_best(Work *w) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sift_avx2(w);
    else sift_rows(w);
}
#else
static void sift_best(Work *w) { sift_rows(w); }
#endif

#include "_sieve_module.h"
