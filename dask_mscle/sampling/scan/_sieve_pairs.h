/* The second-order sums of _sieve.c. The rows chosen for them are gathered, a block or more at a time.
 *
 * A row has `entries` weights: for each kind of sum, one for each pair of outputs.
 */

INLINE void weigh_staged(Work *w, int rows) {
    const double *copies = w->stage_terms, *first = copies + STAGE, *second = first + w->outputs * STAGE;
    const Py_ssize_t pairs = w->entries / w->kinds;
    double *restrict out = w->stage_weights;
    if (w->family != SOFTMAX) {
        const double *prior = second + STAGE, *expected = prior + STAGE;
        for (int i = 0; i < rows; i++) {
            const double factor = copies[i] * prior[i];
            out[i] = factor * first[i], out[STAGE + i] = factor * prior[i] * second[i] * second[i];
            if (w->kinds > 2) out[2 * STAGE + i] = factor * expected[i];
        }
        return;
    }
    const double *prior = second + w->outputs * STAGE;
    for (Py_ssize_t j = 0; j < w->outputs; j++)
        for (Py_ssize_t k = j; k < w->outputs; k++, out += STAGE)
            for (int i = 0; i < rows; i++) {
                const double factor = copies[i] * prior[i];
                out[i] = factor * first[j * STAGE + i] * ((j == k) - first[k * STAGE + i]);
                out[pairs * STAGE + i] = factor * prior[i] * second[j * STAGE + i] * second[k * STAGE + i];
            }
}

/* Weighted columns go three at a time against four plain ones, up to the diagonal or just past it. */
INLINE void add_dense_pairs(Work *w, int rows) {
    const Py_ssize_t count = w->dense * w->entries;
    double *restrict weighted = w->stage_row;
    for (Py_ssize_t at = 0; at < count; at += 3) {
        Py_ssize_t column[3], entry[3];
        for (int m = 0; m < 3; m++) {
            const Py_ssize_t own = at + m < count ? at + m : at;
            column[m] = own / w->entries, entry[m] = own % w->entries;
            const double *x = w->stage_x + column[m] * STAGE, *weight = w->stage_weights + entry[m] * STAGE;
            for (int i = 0; i < rows; i++) weighted[m * STAGE + i] = x[i] * weight[i];
        }
        const double *r = weighted, *s = r + STAGE, *t = s + STAGE;
        for (Py_ssize_t j = 0; j <= column[1] || j <= column[2]; j += 4) {
            const double *a = w->stage_x + j * STAGE, *b = a + STAGE, *c = b + STAGE, *d = c + STAGE;
            TILE_SUMS(rows);
            for (int m = 0; m < 3 && at + m < count; m++)
                for (int n = 0; n < 4 && j + n <= column[m]; n++)
                    w->dense_pairs[(column[m] * w->dense + j + n) * w->entries + entry[m]] += sums[m][n];
        }
    }
}

/* Row by row, so that the sums of a level that comes in runs do not wait for each other. */
INLINE void add_block_pairs(Work *w, int rows, const Py_ssize_t entries) {
    const Py_ssize_t width = w->block_entries, dense = w->dense, blocks = w->blocks;
    double *restrict by_row = w->stage_row, *restrict weights = by_row + 8 * width;
    for (Py_ssize_t k = 0; k < entries; k++)
        for (int i = 0; i < rows; i++) weights[i * entries + k] = w->stage_weights[k * STAGE + i];
    memset(by_row, 0, 8 * width * sizeof(double));
    for (int start = 0; start < rows; start += 8) {
        for (Py_ssize_t j = 0; j < dense; j++)
            for (int i = 0; i < 8; i++) {
                const double x = w->stage_x[j * STAGE + start + i];
                for (Py_ssize_t k = 0; k < entries; k++)
                    by_row[i * width + j * entries + k] = x * weights[(start + i) * entries + k];
            }
        for (Py_ssize_t b = 0; b < blocks; b++) {
            double *table = w->block_pairs + (w->block[b].first - dense) * width;
            const int32_t *cell = w->stage_cell + b * STAGE + start;
            const double *z = w->stage_z + b * STAGE + start;
            for (Py_ssize_t at = 0; at < width; at += 8)
                for (int i = 0; i < 8; i++) add_eight(table + cell[i] * width + at, by_row + i * width + at, z[i]);
        }
    }
    for (const Crossing *c = w->crossing; c < w->crossing + w->crossings; c++) {
        const Block *first = w->block + c->first, *second = w->block + c->second;
        const int32_t *a = w->stage_cell + c->first * STAGE, *b = w->stage_cell + c->second * STAGE;
        const double *za = w->stage_z + c->first * STAGE, *zb = w->stage_z + c->second * STAGE;
        const int64_t stride = first->cells == second->cells ? 0 : w->size[second->cells];
        double *table = w->crossed + c->start * entries;
        if (first->column || second->column)
            for (int i = 0; i < rows; i++)
                add_scaled(table + (a[i] * stride + b[i]) * entries, weights + i * entries, za[i] * zb[i], entries);
        else
            for (int i = 0; i < rows; i++)
                add_scaled(table + (a[i] * stride + b[i]) * entries, weights + i * entries, 1, entries);
    }
}

INLINE void add_staged(Work *w) {
    /* Rows that stand for nothing, with what an earlier row left there, make up a multiple of 8. */
    while (w->staged % 8) w->stage_terms[w->staged++] = 0;
    weigh_staged(w, w->staged);
    add_dense_pairs(w, w->staged);
    if (w->blocks && w->entries == 2) add_block_pairs(w, w->staged, 2);
    else if (w->blocks) add_block_pairs(w, w->staged, w->entries);
    w->staged = 0;
}

#define GATHER(out, value)                                      \
    if (count == BLOCK) EACH (out)[w->staged + i] = (value);    \
    else for (int n = 0; n < count; n++) {                      \
        const int i = chosen[n];                                \
        (out)[w->staged + n] = (value);                         \
    }

/* `copies` is how many rows each stands for in these sums: none, for most of a large lake. */
INLINE void stage_rows(Work *w, const double *restrict copies, const double *restrict prior) {
    int chosen[BLOCK];
    uint8_t wanted[BLOCK];
    int all = 1;
    EACH wanted[i] = copies[i] > 0, all &= wanted[i];
    const int count = all ? BLOCK : list_marked(wanted, chosen);
    for (Py_ssize_t j = 0; j < w->dense; j++) {
        const Source x = SOURCE(0);
        double *restrict out = w->stage_x + j * STAGE;
        GATHER(out, (x.at[i] - x.center) * x.scale);
    }
    for (Py_ssize_t b = 0; b < w->blocks; b++) {
        const double *restrict z = w->z + w->block[b].column * BLOCK;
        const int32_t *restrict cell = w->cell + w->block[b].cells * BLOCK;
        double *restrict values = w->stage_z + b * STAGE;
        int32_t *restrict cells = w->stage_cell + b * STAGE;
        GATHER(cells, cell[i]);
        if (w->block[b].column) { GATHER(values, z[i]); }
    }
    const int softmax = w->family == SOFTMAX;
    const double *parts[] = {copies, softmax ? w->probability : w->terms->observed,
                             softmax ? w->residual : w->terms->score, prior, w->terms->expected};
    double *restrict out = w->stage_terms;
    for (int part = 0; part < 2 + w->kinds; part++)
        for (Py_ssize_t k = 0; k < (part == 1 || part == 2 ? w->outputs : 1); k++, out += STAGE) {
            const double *restrict values = parts[part] + k * BLOCK;
            GATHER(out, values[i]);
        }
    w->staged += count;
    if (w->staged >= BLOCK) add_staged(w);
}
