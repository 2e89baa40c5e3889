/* Elementary functions for the blocks of _sieve.c, in forms that a compiler vectorises. */

/* A plain conversion, which AVX2 lacks. Each half goes into the mantissa of a large number. */
INLINE double as_double(int64_t x) {
    const uint64_t high_bits = (uint64_t)x >> 32 ^ 0x4530000080000000, low_bits = (x & 0xffffffff) | 0x4330000000000000;
    double high, low;
    memcpy(&high, &high_bits, 8), memcpy(&low, &low_bits, 8);
    return high - (0x1p84 + 0x1p63 + 0x1p52) + low;
}

/* exp to about two units in the last place, without the library call that stops vectorising. */
INLINE double exponential(double x) {
    const double shifter = 6755399441055744.0; /* 1.5 * 2^52: adding it rounds to an integer */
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

/* Of a block times `factor`, clipped to within -700 and 700. */
INLINE void exponentials(const double *restrict x, double factor, double *restrict out) {
    EACH out[i] = x[i] * factor > -700 ? x[i] * factor : -700;
    EACH out[i] = out[i] < 700 ? out[i] : 700;
#pragma GCC unroll 4
    EACH out[i] = exponential(out[i]);
}

/* The same, where all of `x` may be `equal`. */
INLINE void exponentials_if(int equal, const double *restrict x, double factor, double *restrict out) {
    const double first = exponential(fmax(fmin(x[0] * factor, 700), -700));
    if (equal) EACH out[i] = first;
    else exponentials(x, factor, out);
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

/* For x >= 0. It makes up for the rounding of the sum. */
INLINE double log_of_one_plus(double x) {
    const double sum = 1 + x;
    return logarithm(sum) + (x - (sum - 1)) / sum;
}

/* The sum of a * (b - center). */
INLINE double dot(const double *restrict a, const double *restrict b, double center) {
    /* Four sums, so that each addition need not wait for the one before. */
    enum { PART = BLOCK / 4 };
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (int i = 0; i < PART; i++) {
        s0 += a[i] * (b[i] - center), s1 += a[i + PART] * (b[i + PART] - center);
        s2 += a[i + 2 * PART] * (b[i + 2 * PART] - center);
        s3 += a[i + 3 * PART] * (b[i + 3 * PART] - center);
    }
    return (s0 + s1) + (s2 + s3);
}

/* The sum of values * counts, in which a row whose count is zero may hold anything. */
INLINE double total_of(const double *restrict values, const double *restrict count) {
    enum { HALF = BLOCK / 2 };
    double s0 = 0, s1 = 0;
#pragma omp simd reduction(+ : s0, s1)
    for (int i = 0; i < HALF; i++) {
        s0 += count[i] != 0 ? values[i] * count[i] : 0;
        s1 += count[i + HALF] != 0 ? values[i + HALF] * count[i + HALF] : 0;
    }
    return s0 + s1;
}

/* exp(x^2 / 2) times the normal tail beyond x >= 0, to about 1e-15: a Chebyshev fit in 4 / (4 + x). */
INLINE double scaled_normal_tail(double x) {
    static const double terms[] = {
        3.7341198774887576e-11, -4.214620484319719e-10, 1.0443709631083569e-10, 4.012985628570631e-09,
        -4.3547812948647285e-09, -1.9686736076177096e-08, 3.979109847948726e-08, 6.617114031617589e-08,
        -2.560592247141351e-07, -1.5622854202251649e-07, 1.480322355528757e-06, 1.7864506480482754e-07,
        -8.78624703290086e-06, -4.769171283300536e-07, 5.777374668713712e-05, 3.333605188788428e-05,
        -0.0004077046156947422, -0.0008699230891126944, 0.0018850472417491558, 0.01509914372258702,
        0.04663046448991294, 0.09678435018555673, 0.15197416049297302, 0.18882128260393785,
    };
    const double t = 4 / (4 + x), s = 2 * t - 1, square = s * s;
    double odd = 0, even = 0;
#pragma GCC unroll 12
    for (int k = 0; k < 24; k += 2) odd = odd * square + terms[k], even = even * square + terms[k + 1];
    return t * (odd * s + even);
}

/* As gamma_normaliser in stats/families/special.py, with minus its second derivative. */
INLINE void gamma_normalisers(const double *restrict shape, int count, double *restrict value,
                              double *restrict slope, double *restrict information) {
    for (int i = 0; i < count; i++) {
        /* The product of a + 0 .. a + 8 over (a + 9)^9, and its first two derivatives, scaled alike. */
        const double a = shape[i], b = a + 9, r = 1 / b, s = r * r, gap = log_of_one_plus(9 / a);
        double product = 1, first = 0, second = 0;
#pragma GCC unroll 9
        for (int k = 0; k < 9; k++) {
            const double factor = (a + k) * r;
            second = second * factor + 2 * first * r, first = first * factor + product * r, product *= factor;
        }
        const double inverse = 1 / product, sum = first * inverse, squares = sum * sum - second * inverse;
        const double log_gamma = r * (1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s / 1188))));
        const double digamma = r / 2 + s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132))));
        const double trigamma = s / 2 + r * s * (1. / 6 - s * (1. / 30 - s * (1. / 42 - s * (1. / 30 - s * 5 / 66))));
        value[i] = 9 - a * gap + logarithm(product * sqrt(b) * 0.3989422804014327) - log_gamma;
        slope[i] = -a * (digamma + sum - gap);
        information[i] = slope[i] - a * (9 * r - a * (trigamma + squares));
    }
}

/* Lists the rows whose mark is 1, and gives their number. */
INLINE int list_marked(const uint8_t *restrict marks, int *restrict rows) {
    int count = 0;
#if defined(__GNUC__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    for (int first = 0; first < BLOCK; first += 64) {
        uint64_t bits = 0, eight;
        for (int k = 0; k < 64; k += 8) memcpy(&eight, marks + first + k, 8), bits |= eight * 0x0102040810204080 >> 56 << k;
        for (; bits; bits &= bits - 1) rows[count++] = first + __builtin_ctzll(bits);
    }
#else
    EACH if (marks[i]) rows[count++] = i;
#endif
    return count;
}

INLINE void add_pair(double *restrict out, const double *restrict values) {
#if defined(__GNUC__)
    typedef double Two __attribute__((vector_size(16), aligned(8)));
    *(Two *)out += *(const Two *)values;
#else
    out[0] += values[0], out[1] += values[1];
#endif
}

INLINE void add_scaled(double *restrict out, const double *restrict values, double factor, Py_ssize_t count) {
    for (Py_ssize_t k = 0; k + 1 < count; k += 2) {
        const double scaled[2] = {values[k] * factor, values[k + 1] * factor};
        add_pair(out + k, scaled);
    }
    if (count % 2) out[count - 1] += values[count - 1] * factor;
}

INLINE void add_eight(double *restrict out, const double *restrict values, double factor) {
#pragma omp simd
    for (int k = 0; k < 8; k++) out[k] += values[k] * factor;
}

#if defined(_MSC_VER)
#define TILE_PRAGMA
#else
#define TILE_PRAGMA _Pragma("omp simd reduction(+ : ra, rb, rc, rd, sa, sb, sc, sd, ta, tb, tc, td)")
#endif
/* Declares sums[3][4]: the products of r, s, t with a, b, c, d, which reads each a third as often. */
#define TILE_SUMS(length)                                                               \
    double ra = 0, rb = 0, rc = 0, rd = 0, sa = 0, sb = 0, sc = 0, sd = 0;              \
    double ta = 0, tb = 0, tc = 0, td = 0;                                              \
    TILE_PRAGMA                                                                         \
    for (int i = 0; i < (length); i++) {                                                \
        ra += r[i] * a[i], rb += r[i] * b[i], rc += r[i] * c[i], rd += r[i] * d[i];     \
        sa += s[i] * a[i], sb += s[i] * b[i], sc += s[i] * c[i], sd += s[i] * d[i];     \
        ta += t[i] * a[i], tb += t[i] * b[i], tc += t[i] * c[i], td += t[i] * d[i];     \
    }                                                                                   \
    const double sums[3][4] = {{ra, rb, rc, rd}, {sa, sb, sc, sd}, {ta, tb, tc, td}}
