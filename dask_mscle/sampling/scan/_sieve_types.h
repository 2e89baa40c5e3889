/* What _sieve.c works on. sieve_plan.py and sieve_totals.py explain the fields of the same names. */

#define BLOCK 256
/* Sums by level are kept in this many copies, so that a run of one level need not queue. */
#define COPIES 4
/* Rows wait for the second-order sums until there is a block of them, so there is room for two. */
#define STAGE (2 * BLOCK + 8)
#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#define restrict __restrict
#endif
#define EACH for (int i = 0; i < BLOCK; i++)
/* For look-ups and additions to tables, where plain instructions beat a processor's gathers. */
#if defined(__GNUC__)
#define EACH_ALONE _Pragma("GCC unroll 8") for (int i = 0; i < BLOCK; i++, ({ __asm__(""); }))
#else
#define EACH_ALONE EACH
#endif

enum { SOFTMAX, LOGIT, PROBIT, CLOGLOG, LOG_RISK, POISSON, GAUSSIAN, LOG_GAUSSIAN, GAMMA, NEGATIVE_BINOMIAL, TWEEDIE };
static const char *const FAMILY_NAMES[] = {
    "softmax", "binomial-logit", "binomial-probit", "binomial-cloglog", "binomial-log", "poisson",
    "gaussian", "log-gaussian", "gamma", "negative-binomial", "tweedie", NULL,
};

typedef enum { F8, F4, I8, I4, I2, I1, U4, U2, U1 } Kind;
static const int WIDTHS[] = {[F8] = 8, [F4] = 4, [I8] = 8, [I4] = 4, [I2] = 2, [I1] = 1, [U4] = 4, [U2] = 2, [U1] = 1};
/* With `values`, the data are positions among those. */
typedef struct { const void *data; Kind kind; const double *values; Py_ssize_t size; } Column;
typedef struct { Column column; int64_t low, size; const int64_t *lookup; } Category;
/* A block of a column of the model: (at[i] - center) * scale. */
typedef struct { const double *at; double center, scale; } Source;

/* A pattern's row is plainly dropped if its uniform is over `bound`, which may be NaN. */
typedef struct { double bound, chance; int64_t second_order; } Pattern;
/* All that most rows need of their pattern. Rounding keeps the order, so a float will do. */
typedef struct { float sure_over; int32_t rows; } Dropped;

/* The rows of the plan's tables of whole numbers. */
typedef struct { int64_t first, second; } Pair;
typedef struct { int64_t cells, column, first; } Block;
typedef struct { int64_t cut, column; } CutPart;
typedef struct { int64_t cells, start, watched; } Partition;
typedef struct { int64_t first, second, start; } Crossing;

/* For one predictor: the loss (half the deviance), the score, the observed and the expected
 * information, and |y - center|. Then the loss's derivatives in the log of a shape. */
typedef struct {
    double loss[BLOCK], score[BLOCK], observed[BLOCK], expected[BLOCK], deviation[BLOCK];
    double shape_slope[BLOCK], shape_cross[BLOCK], shape_bend[BLOCK];
} Terms;

typedef struct { uint64_t high, low; } Wide;
typedef struct { uint64_t high[BLOCK], low[BLOCK]; Wide multiplier, increment; } Stream;

/* One block's rows. Each is summed as `times` rows of the batch, and as `copies` with its frequency. */
typedef struct {
    double norm[BLOCK], fault[BLOCK], priority[BLOCK], y[BLOCK], prior[BLOCK], copies[BLOCK];
    double chance[BLOCK], second_order[BLOCK], counted[BLOCK], own[BLOCK];
    Stream stream;
    int32_t outcome[BLOCK], times[BLOCK];
    uint8_t is_rare[BLOCK];
    int rows;
    Py_ssize_t first;
    const int32_t *places; /* in the batch, if the columns are copies */
} Rows;

INLINE Py_ssize_t place_of(const Rows *r, int i) { return r->places ? r->places[i] : r->first + i; }

typedef struct {
    /* The plan. */
    Py_ssize_t numbers, products, dense, categories, cuts, cut_parts, pairs, blocks, outputs, places;
    Py_ssize_t checks, partitions, counters, crossings, cells, counted_cells, tabled, slots, model_blocks;
    const int64_t *dense_column, *size, *checked;
    const Pair *product, *pair;
    const Block *block, *model_block;
    const CutPart *cut_part;
    const Partition *partition, *counter;
    const Crossing *crossing;
    const double *center, *scale, *table, *place_weight, *raw_column, *reach, *usual, *base_value, *shape_score;
    const uint8_t *logged, *thin, *counted_thin;
    int family, by_norm, whole, has_zeros, has_classes, scales, pearson, has_null, codes, kinds;
    int offset_column, y_column, weight_column, frequency_column, trials_column;
    double lowest_eta, highest_eta, precision, alpha, power, null_intercept, weight, base, share, per_square, quota;

    /* The batch. */
    Py_ssize_t rows, clusters;
    Column *number;
    Category *category;
    const uint64_t *stream_words;
    const uint8_t *usable;
    const int64_t *cluster;
    double threshold, top_up;
    int64_t *left, *near, *rare, *listed;
    double *uniform, *measured, *listed_copies, *by_cluster;

    /* The task's totals, then the batch's. */
    double *score, *group_sizes, *class_weights, *y_weights, *dense_pairs, *block_pairs, *crossed;
    int64_t *census, *class_rows;
    Py_ssize_t score_rows, strata, entries, block_entries, crossed_size;
    int64_t summed, left_count, near_count, rare_count, listed_count, weighed;
    double priority, copies, prior_total, lowest_y, highest_y, loss, squared_loss, pearson_total;
    double null_loss, null_score, null_information, null_shape_score, null_shape_cross, null_shape_information;
    double shape_slope, shape_bend, shape_squares, saturated, saturated_score, saturated_information;

    /* Scratch. */
    Source *source;
    uint8_t *copied;
    double *by_place, *z, *eta, *residual, *probability, *stage_x, *stage_z, *stage_terms, *stage_weights, *stage_row;
    int32_t *cell, *stage_cell;
    Terms *terms, *null;
    int staged;

    /* For rows that repeat. `given` are the batch's own columns. */
    Py_ssize_t most_patterns, patterns, givens;
    Column *given;
    char *copied_rows;
    uint64_t *hashes;
    int32_t *by_hash, *pattern_of, *example;
    Pattern *pattern;
    Dropped *dropped;
} Work;
