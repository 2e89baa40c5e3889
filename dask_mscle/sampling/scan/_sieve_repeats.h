/* Rows of a batch that agree in every column are one *pattern*, which _sieve.c sums just once.
 *
 * They are told apart by a hash of 64 bits. A batch with 100,000 patterns takes two of them for
 * one with a chance of 3e-10.
 */

/* The finaliser of SplitMix64. */
INLINE uint64_t mixed(uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9, x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

/* Half of that will do for a whole number, since those differ in their low bits. */
INLINE uint64_t stirred(uint64_t x) {
    x *= 0xbf58476d1ce4e5b9;
    return x ^ x >> 32;
}

#define BY_WIDTH(column, STEP)            \
    switch (WIDTHS[(column).kind]) {      \
    case 8: STEP(uint64_t); break;        \
    case 4: STEP(uint32_t); break;        \
    case 2: STEP(uint16_t); break;        \
    default: STEP(uint8_t);               \
    }

INLINE void hash_rows(const Work *w, Py_ssize_t first, int rows, uint64_t *restrict hash) {
    EACH hash[i] = 0x9e3779b97f4a7c15;
    for (const Column *column = w->given; column < w->given + w->givens; column++) {
        const char *data = column->data;
        prefetch_next(*column, first);
#define MIX(TYPE, HOW)                                                   \
    for (int i = 0; i < rows; i++) {                                     \
        TYPE bits;                                                       \
        memcpy(&bits, data + (first + i) * sizeof bits, sizeof bits);    \
        hash[i] = HOW(hash[i] + bits);                                   \
    }
#define STIR(TYPE) MIX(TYPE, stirred)
        if (column->kind == F8 && !column->values) MIX(uint64_t, mixed)
        else if (column->kind == F4) MIX(uint32_t, mixed)
        else BY_WIDTH(*column, STIR)
    }
}

INLINE char *copy_of(const Work *w, Py_ssize_t j) { return w->copied_rows + j * w->most_patterns * 8; }

/* Puts the rows at `places` side by side, from position `start` on. */
INLINE void copy_rows(const Work *w, const int32_t *restrict places, int count, Py_ssize_t start) {
    for (Py_ssize_t j = 0; j < w->numbers + w->categories; j++) {
        const char *restrict data = w->given[j].data;
        char *restrict out = copy_of(w, j);
#define COPY(TYPE) \
    for (int n = 0; n < count; n++) memcpy(out + (start + n) * sizeof(TYPE), data + places[n] * sizeof(TYPE), sizeof(TYPE))
        BY_WIDTH(w->given[j], COPY)
    }
}

/* Numbers each row's pattern, and points the model's columns at the patterns. Gives 0 if they are
 * too many. In the table 0 is an empty place, so the first row's pattern may come twice. */
INLINE int find_patterns(Work *w) {
    if (!w->most_patterns) return 0;
    for (Py_ssize_t j = 0; j < w->numbers; j++) w->given[w->givens++] = w->number[j];
    for (Py_ssize_t j = 0; j < w->categories; j++) w->given[w->givens++] = w->category[j].column;
    if (w->clusters) w->given[w->givens++] = (Column){w->cluster, I8};
    const uint64_t size = 2 * w->most_patterns;
    const Py_ssize_t trial = Py_MAX(w->rows / BLOCK / 32, 2) * BLOCK;
    int32_t *restrict table = memset(w->by_hash, 0, size * sizeof *table), count = 1, copied = 0;
    uint64_t *restrict hashes = w->hashes, hash[BLOCK], held[BLOCK];
    hash_rows(w, 0, 1, hash), hashes[0] = hash[0], w->example[0] = 0;
    for (Py_ssize_t first = 0; first < w->rows; first += BLOCK) {
        const int rows = (int)Py_MIN(BLOCK, w->rows - first);
        int32_t *restrict numbers = w->pattern_of + first;
        uint32_t home[BLOCK];
        uint8_t is_missed[BLOCK];
        int missed[BLOCK];
        if (count + rows > w->most_patterns) return 0;
        /* Of k patterns, n rows repeat about n * n / 2k. */
        if (first == trial && (trial - count) * 2 * w->most_patterns < trial * trial) return 0;
        hash_rows(w, first, rows, hash);
        EACH home[i] = (uint32_t)((hash[i] >> 32) * size >> 32);
        EACH_ALONE numbers[i] = table[home[i]];
        EACH_ALONE held[i] = hashes[numbers[i]];
        EACH is_missed[i] = held[i] != hash[i];
        const int misses = list_marked(is_missed, missed);
        for (int n = 0; n < misses && missed[n] < rows; n++) {
            const int i = missed[n];
            uint64_t at = home[i];
            while (table[at] && hashes[table[at]] != hash[i]) at = at + 1 < size ? at + 1 : 0;
            if (!table[at]) hashes[count] = hash[i], w->example[count] = (int32_t)first + i, table[at] = count++;
            numbers[i] = table[at];
        }
        copy_rows(w, w->example + copied, count - copied, copied), copied = count;
    }
    for (Py_ssize_t j = 0; j < w->numbers; j++) w->number[j].data = copy_of(w, j);
    for (Py_ssize_t j = 0; j < w->categories; j++) w->category[j].column.data = copy_of(w, w->numbers + j);
    return w->patterns = count, 1;
}

/* Counts in its pattern each row that is plainly dropped. The others are listed in `pattern_of`. */
INLINE Py_ssize_t count_dropped(Work *w, Stream *stream) {
    Py_ssize_t others = 0;
    for (Py_ssize_t first = 0; first < w->rows; first += BLOCK) {
        const int rows = (int)Py_MIN(BLOCK, w->rows - first);
        const int32_t *numbers = w->pattern_of + first;
        const uint8_t *usable = w->usable ? w->usable + first : NULL;
        Dropped *restrict dropped = w->dropped;
        double uniform[BLOCK];
        float sure_over[BLOCK] = {0};
        uint8_t is_doubtful[BLOCK];
        int doubtful[BLOCK];
        draw_uniforms(stream, uniform);
#pragma GCC unroll 8
        for (int i = 0; i < rows; i++) sure_over[i] = dropped[numbers[i]].sure_over, dropped[numbers[i]].rows++;
        EACH is_doubtful[i] = !((float)uniform[i] > sure_over[i]);
        for (int i = 0; usable && i < rows; i++) is_doubtful[i] |= !usable[i];
        const int doubts = list_marked(is_doubtful, doubtful);
        for (int n = 0; n < doubts && doubtful[n] < rows; n++) {
            const int i = doubtful[n], is_usable = !usable || usable[i];
            Pattern *pattern = w->pattern + numbers[i];
            if (is_usable && uniform[i] > pattern->bound) {
                pattern->second_order += uniform[i] < pattern->chance;
                continue;
            }
            dropped[numbers[i]].rows--;
            if (is_usable) w->uniform[first + i] = uniform[i], w->pattern_of[others++] = (int32_t)first + i;
        }
    }
    return others;
}
