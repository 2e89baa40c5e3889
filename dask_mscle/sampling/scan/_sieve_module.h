/* The Python binding of _sieve.c: borrow the arrays, check that they agree, release the GIL. */

typedef struct { Py_buffer *view; Py_ssize_t used; int failed; } Views;

/* A contiguous array's memory. Sets `length` if that is negative, and else insists on it. */
static Column borrow(Views *views, PyObject *array, int writable, Py_ssize_t *length) {
    static const struct { char code; Py_ssize_t size; Kind kind; } kinds[] = {
        {'d', 8, F8}, {'f', 4, F4}, {'l', 8, I8}, {'q', 8, I8}, {'i', 4, I4}, {'l', 4, I4},
        {'h', 2, I2}, {'b', 1, I1}, {'I', 4, U4}, {'L', 4, U4}, {'H', 2, U2}, {'B', 1, U1},
        {'?', 1, U1},
    };
    Py_buffer *view = views->view + views->used;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0);
    if (!views->failed && array && PyObject_GetBuffer(array, view, flags) == 0) {
        views->used++;
        *length = *length < 0 ? view->len / view->itemsize : *length;
        for (size_t k = 0; k < sizeof kinds / sizeof *kinds; k++)
            if (view->format[0] == kinds[k].code && view->itemsize == kinds[k].size &&
                view->len / view->itemsize == *length)
                return (Column){view->buf, kinds[k].kind};
    }
    views->failed = 1;
    *length = 0;
    return (Column){NULL, F8};
}

/* The array in the field `name` of a Python object, as for `borrow`. */
static void *field(Views *views, PyObject *owner, const char *name, Kind kind, int writable, Py_ssize_t *length) {
    PyObject *array = views->failed ? NULL : PyObject_GetAttrString(owner, name);
    const Column column = borrow(views, array, writable, length);
    Py_XDECREF(array);
    views->failed |= column.kind != kind;
    return (void *)column.data;
}

static void *sized(Views *views, PyObject *owner, const char *name, Kind kind, int writable, Py_ssize_t length) {
    return field(views, owner, name, kind, writable, &length);
}

static double number(Views *views, PyObject *owner, const char *name) {
    PyObject *value = views->failed ? NULL : PyObject_GetAttrString(owner, name);
    const double found = value ? PyFloat_AsDouble(value) : 0;
    Py_XDECREF(value);
    views->failed |= PyErr_Occurred() != NULL;
    return found;
}

/* The place of the field's text among `names`, which ends in NULL. */
static int choice(Views *views, PyObject *owner, const char *name, const char *const *names) {
    PyObject *value = views->failed ? NULL : PyObject_GetAttrString(owner, name);
    int place = 0;
    while (value && PyUnicode_Check(value) && names[place] && PyUnicode_CompareWithASCIIString(value, names[place]))
        place++;
    views->failed |= !value || !PyUnicode_Check(value) || !names[place];
    Py_XDECREF(value);
    return place;
}

/* A table of whole numbers whose rows are structs of `type`. */
#define TABLE(name, type, count) (count = -1, rows_of(field(v, plan, name, I8, 0, &count), &count, sizeof(type)))

static void *rows_of(void *table, Py_ssize_t *count, size_t row_bytes) {
    *count /= row_bytes / sizeof(int64_t);
    return table;
}

static int within(int64_t index, int64_t stop) { return 0 <= index && index < stop; }

static int columns_are_sound(const Work *w) {
    const Py_ssize_t columns = 1 + w->numbers + w->products;
    const int roles[] = {w->offset_column, w->y_column, w->weight_column, w->frequency_column, w->trials_column};
    int sound = w->outputs > 0 && w->dense <= Py_MIN(w->places, w->slots) && (w->family == SOFTMAX ? w->has_classes : w->outputs == 1);
    sound &= w->tabled > 0;
    sound &= w->family != NEGATIVE_BINOMIAL || w->has_zeros;
    sound &= (w->has_zeros || !w->whole) && (w->kinds == 2 || (w->kinds == 3 && w->family != SOFTMAX));
    for (int j = 0; j < 5; j++) sound &= within(roles[j], columns);
    for (Py_ssize_t j = 0; j < w->products; j++)
        sound &= within(w->product[j].first, 1 + w->numbers + j) && within(w->product[j].second, 1 + w->numbers + j);
    for (Py_ssize_t j = 0; j < w->dense; j++) sound &= within(w->dense_column[j], columns);
    for (Py_ssize_t j = 0; j < w->checks; j++) sound &= within(w->checked[j] - 1, w->numbers);
    for (Py_ssize_t j = 0; j < w->cut_parts; j++)
        sound &= within(w->cut_part[j].cut, w->cuts) && within(w->cut_part[j].column - 1, w->numbers);
    return sound;
}

static int blocks_are_sound(const Work *w, const Block *b, Py_ssize_t count, Py_ssize_t room) {
    for (; count--; b++)
        if (!within(b->cells, w->categories + w->cuts + w->pairs) || !within(b->column, 1 + w->numbers + w->products) ||
            !within(b->first - w->dense, room - w->dense - w->size[b->cells] + 1))
            return 0;
    return 1;
}

static int partitions_are_sound(const Work *w, const Partition *p, Py_ssize_t count, Py_ssize_t room) {
    for (; count--; p++)
        if (!within(p->cells, w->categories + w->cuts + w->pairs) || !within(p->start, room - w->size[p->cells] + 1))
            return 0;
    return 1;
}

static int cells_are_sound(const Work *w) {
    const Py_ssize_t plain = w->categories + w->cuts, cells = plain + w->pairs;
    int sound = w->has_classes ? w->categories > 0 && w->size[w->categories - 1] == w->codes : within(w->codes - 1, 3);
    for (Py_ssize_t j = 0; sound && j < cells; j++) sound = within(w->size[j] - 1, (1 << 28) / w->codes);
    for (Py_ssize_t j = 0; sound && j < w->categories; j++) {
        sound &= w->category[j].column.kind > F4 && within(w->category[j].size - 1, INT32_MAX);
        for (int64_t at = 0; at < w->category[j].size; at++)
            sound &= within(w->category[j].lookup[at] + 1, w->size[j] + 1);
    }
    for (Py_ssize_t j = w->categories; j < plain; j++) sound &= w->size[j] == 2;
    for (const Pair *p = w->pair; sound && p < w->pair + w->pairs; p++) {
        const int64_t own = plain + (p - w->pair);
        sound = within(p->first, own) && within(p->second, own) && w->size[own] == w->size[p->first] * w->size[p->second];
    }
    sound = sound && blocks_are_sound(w, w->block, w->blocks, w->places) &&
            blocks_are_sound(w, w->model_block, w->model_blocks, w->slots) &&
            partitions_are_sound(w, w->partition, w->partitions, w->cells) &&
            partitions_are_sound(w, w->counter, w->counters, w->counted_cells);
    for (const Crossing *c = w->crossing; sound && c < w->crossing + w->crossings; c++) {
        if (!within(c->first, w->blocks) || !within(c->second, w->blocks)) return 0;
        const int64_t a = w->block[c->first].cells, b = w->block[c->second].cells;
        sound = within(c->start, w->crossed_size / w->entries - (a == b ? 1 : w->size[a]) * w->size[b] + 1);
    }
    return sound;
}

#define WHOLE(name) w->name = (int)number(v, plan, #name)
#define REAL(name) w->name = number(v, plan, #name)

static void read_plan(Views *v, PyObject *plan, Work *w) {
    w->family = choice(v, plan, "family", FAMILY_NAMES);
    WHOLE(by_norm), WHOLE(whole), WHOLE(has_zeros), WHOLE(has_classes), WHOLE(scales), WHOLE(pearson);
    WHOLE(has_null), WHOLE(codes), WHOLE(kinds), WHOLE(cuts), WHOLE(offset_column), WHOLE(y_column);
    WHOLE(weight_column), WHOLE(frequency_column), WHOLE(trials_column), WHOLE(slots);
    REAL(lowest_eta), REAL(highest_eta), REAL(precision), REAL(alpha), REAL(power), REAL(null_intercept);
    REAL(weight), REAL(base), REAL(share), REAL(per_square), REAL(quota);
    v->failed |= w->cuts < 0 || w->codes < 1;
    w->center = sized(v, plan, "center", F8, 0, w->numbers), w->scale = sized(v, plan, "scale", F8, 0, w->numbers);
    w->logged = sized(v, plan, "logged", U1, 0, w->numbers);
    w->usual = sized(v, plan, "usual", F8, 0, 2 * w->numbers);
    w->base_value = sized(v, plan, "base_values", F8, 0, 2 * w->numbers);
    w->product = TABLE("products", Pair, w->products), w->pair = TABLE("pairs", Pair, w->pairs);
    w->dense_column = TABLE("dense", int64_t, w->dense), w->checked = TABLE("checked", int64_t, w->checks);
    w->block = TABLE("blocks", Block, w->blocks), w->cut_part = TABLE("cut_parts", CutPart, w->cut_parts);
    w->model_block = TABLE("model_blocks", Block, w->model_blocks);
    w->partition = TABLE("partitions", Partition, w->partitions), w->counter = TABLE("counters", Partition, w->counters);
    w->crossing = TABLE("crossings", Crossing, w->crossings);
    w->size = sized(v, plan, "sizes", I8, 0, w->categories + w->cuts + w->pairs);
    w->reach = sized(v, plan, "reach", F8, 0, w->dense);
    Py_ssize_t raw = -1;
    w->raw_column = field(v, plan, "raw_columns", F8, 0, &raw);
    if (!raw) w->raw_column = NULL;
    v->failed |= raw && raw != 2 * w->dense;
    Py_ssize_t table_size = w->places = w->cells = w->counted_cells = w->tabled = -1;
    w->place_weight = field(v, plan, "place_weights", F8, 0, &w->places);
    w->table = field(v, plan, "table", F8, 0, &table_size), w->outputs = w->places ? table_size / w->places : 0;
    w->thin = field(v, plan, "thin", U1, 0, &w->cells);
    w->counted_thin = field(v, plan, "counted_thin", U1, 0, &w->counted_cells);
    w->shape_score = field(v, plan, "shape_scores", F8, 0, &w->tabled);
}

static void read_totals(Views *v, PyObject *totals, Work *w) {
    w->score_rows = w->family == NEGATIVE_BINOMIAL ? 3 : w->outputs, w->strata = w->has_classes ? w->codes : 1;
    w->entries = w->kinds * w->outputs * (w->outputs + 1) / 2, w->crossed_size = -1;
    w->block_entries = (w->dense * w->entries + 7) / 8 * 8;
    const int second = w->share != 0;
    w->score = sized(v, totals, "score", F8, 1, w->score_rows * w->places * COPIES);
    w->census = sized(v, totals, "census", I8, 1, w->counted_cells * w->codes * COPIES);
    w->group_sizes = sized(v, totals, "group_sizes", F8, 1, w->cells * w->strata * 2);
    w->class_weights = sized(v, totals, "class_weights", F8, 1, w->codes * COPIES);
    w->class_rows = sized(v, totals, "class_rows", I8, 1, w->codes * COPIES);
    w->y_weights = sized(v, totals, "y_weights", F8, 1, w->tabled * COPIES);
    w->dense_pairs = sized(v, totals, "dense_pairs", F8, 1, second * w->dense * w->dense * w->entries);
    w->block_pairs = sized(v, totals, "block_pairs", F8, 1, second * (w->places - w->dense) * w->block_entries);
    w->crossed = field(v, totals, "crossed", F8, 1, &w->crossed_size);
}

static void read_batch(Views *v, PyObject *batch, PyObject *numbers, PyObject *categories, Work *w) {
    Py_ssize_t masked = w->rows = -1, by_cluster = -1;
    w->uniform = field(v, batch, "uniforms", F8, 1, &w->rows), w->stream_words = sized(v, batch, "stream", I8, 0, 6);
    w->usable = field(v, batch, "usable", U1, 0, &masked);
    if (!masked) w->usable = NULL;
    v->failed |= masked && masked != w->rows;
    w->threshold = number(v, batch, "threshold"), w->top_up = number(v, batch, "top_up");
    w->left = sized(v, batch, "left", I8, 1, w->rows), w->near = sized(v, batch, "near", I8, 1, w->rows);
    w->rare = sized(v, batch, "rare", I8, 1, w->rows), w->listed = sized(v, batch, "listed", I8, 1, w->rows);
    w->listed_copies = sized(v, batch, "listed_copies", F8, 1, w->rows);
    w->most_patterns = (Py_ssize_t)number(v, batch, "most_patterns");
    v->failed |= w->most_patterns && !(BLOCK <= w->most_patterns && w->most_patterns <= w->rows && w->rows <= INT32_MAX);
    w->measured = sized(v, batch, "measured", F8, 1, w->rows * (1 + w->outputs));
    w->by_cluster = field(v, batch, "by_cluster", F8, 1, &by_cluster);
    w->clusters = by_cluster / (w->outputs * Py_MAX(w->slots, 0) + 2);
    if (w->clusters) w->cluster = sized(v, batch, "clusters", I8, 0, w->rows);
    for (Py_ssize_t j = 0; j < w->numbers; j++) {
        PyObject *given = PyList_GetItem(numbers, j);
        Py_ssize_t rows = w->rows, size = -1;
        if (PyObject_CheckBuffer(given)) {
            w->number[j] = borrow(v, given, 0, &rows);
            continue;
        }
        const double *values = field(v, given, "values", F8, 0, &size);
        w->number[j] = (Column){sized(v, given, "positions", I8, 0, rows), I8, values, size};
        v->failed |= size < 1;
    }
    for (Py_ssize_t j = 0; j < w->categories && !v->failed; j++) {
        PyObject *category = PyList_GetItem(categories, j), *codes = PyObject_GetAttrString(category, "codes");
        Py_ssize_t rows = w->rows, entries = -1;
        w->category[j].column = borrow(v, codes, 0, &rows);
        Py_XDECREF(codes);
        w->category[j].lookup = field(v, category, "slots", I8, 0, &entries), w->category[j].size = entries;
        const int64_t *low = sized(v, category, "lowest", I8, 0, 1);
        w->category[j].low = v->failed ? 0 : *low;
    }
}

/* Hands out parts of `memory`, each on a cache line; given NULL, it only adds up their sizes. */
static size_t share_scratch(Work *w, char *memory, Rows **rows) {
    const size_t columns = 1 + w->numbers + w->products, block = BLOCK * sizeof(double);
    const size_t stage = w->share ? STAGE * sizeof(double) : 0;
    size_t used = 0;
#define PART(name, bytes) name = memory ? (void *)(memory + used) : NULL, used += ((bytes) + 63) / 64 * 64
    PART(*rows, sizeof(Rows)), PART(w->terms, sizeof(Terms)), PART(w->null, sizeof(Terms));
    PART(w->source, columns * sizeof(Source)), PART(w->copied, columns), PART(w->z, columns * block);
    PART(w->by_place, (w->outputs + 2) * w->places * sizeof(double));
    PART(w->eta, w->outputs * block), PART(w->probability, w->outputs * block), PART(w->residual, w->score_rows * block);
    PART(w->cell, (w->categories + w->cuts + w->pairs) * BLOCK * sizeof(int32_t));
    PART(w->stage_x, (w->dense + 3) * stage), PART(w->stage_terms, (2 * w->outputs + 3) * stage);
    PART(w->stage_z, w->blocks * STAGE * sizeof(double)), PART(w->stage_cell, w->blocks * STAGE * sizeof(int32_t));
    PART(w->stage_weights, w->entries * stage);
    PART(w->stage_row, (w->entries + 3) * stage + (w->share ? 8 * w->block_entries * sizeof(double) : 0));
    return used;
}

/* The same for the rows that repeat. Little of it is ever touched, and it need not be cleared. */
static size_t share_pattern_room(Work *w, char *memory) {
    const size_t most = w->most_patterns, columns = w->numbers + w->categories;
    size_t used = 0;
    PART(w->given, (columns + 1) * sizeof(Column)), PART(w->copied_rows, columns * most * 8);
    PART(w->hashes, most * sizeof(uint64_t)), PART(w->by_hash, 2 * most * sizeof(int32_t));
    PART(w->pattern_of, (most ? w->rows + BLOCK : 0) * sizeof(int32_t)), PART(w->example, most * sizeof(int32_t));
    PART(w->pattern, most * sizeof(Pattern)), PART(w->dropped, most * sizeof(Dropped));
    return used;
}

static PyObject *batch_totals(const Work *w) {
#define COUNT(name) #name, (long long)w->name
#define TOTAL(name) #name, w->name
    return Py_BuildValue(
        "{sL sL sL sL sL sL sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd sd}", COUNT(summed), COUNT(left_count),
        COUNT(near_count), COUNT(rare_count), COUNT(listed_count), COUNT(weighed), TOTAL(priority), TOTAL(copies),
        TOTAL(prior_total), TOTAL(lowest_y), TOTAL(highest_y), TOTAL(loss), TOTAL(squared_loss),
        TOTAL(pearson_total), TOTAL(null_loss), TOTAL(null_score), TOTAL(null_information),
        TOTAL(null_shape_score), TOTAL(null_shape_cross), TOTAL(null_shape_information), TOTAL(shape_slope),
        TOTAL(shape_bend), TOTAL(shape_squares), TOTAL(saturated), TOTAL(saturated_score),
        TOTAL(saturated_information));
}

static PyObject *sift(PyObject *module, PyObject *arguments) {
    Work w = {.lowest_y = INFINITY, .highest_y = -INFINITY};
    PyObject *plan, *batch, *totals, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "OOO", &plan, &batch, &totals)) return NULL;
    PyObject *numbers = PyObject_GetAttrString(batch, "numbers");
    PyObject *categories = numbers ? PyObject_GetAttrString(batch, "categories") : NULL;
    int has_memory;
    Rows *rows;
    Views views = {0};
    if (!categories || (w.numbers = PyList_Size(numbers)) < 0 || (w.categories = PyList_Size(categories)) < 0) goto done;
    views.view = calloc(64 + 2 * w.numbers + 3 * w.categories, sizeof(Py_buffer));
    w.number = calloc(w.numbers + 1, sizeof(Column));
    w.category = calloc(w.categories + 1, sizeof(Category));
    if (!views.view || !w.number || !w.category) goto out_of_memory;
    read_plan(&views, plan, &w);
    read_totals(&views, totals, &w);
    read_batch(&views, batch, numbers, categories, &w);
    if (views.failed || !columns_are_sound(&w) || !cells_are_sound(&w)) {
        if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the sieve's arrays do not agree");
        goto done;
    }
    Py_BEGIN_ALLOW_THREADS
    char *scratch = calloc(share_scratch(&w, NULL, &rows) + 64, 1), *room = malloc(share_pattern_room(&w, NULL) + 64);
    if ((has_memory = scratch && room)) {
        share_pattern_room(&w, room + -(uintptr_t)room % 64);
        share_scratch(&w, scratch + -(uintptr_t)scratch % 64, &rows);
        sift_best(&w, rows);
    }
    free(scratch), free(room);
    Py_END_ALLOW_THREADS
    if (!has_memory) goto out_of_memory;
    result = batch_totals(&w);
    goto done;
out_of_memory:
    PyErr_NoMemory();
done:
    for (Py_ssize_t k = 0; k < views.used; k++) PyBuffer_Release(views.view + k);
    free(views.view), free(w.number), free(w.category);
    Py_XDECREF(numbers);
    Py_XDECREF(categories);
    return result;
}

static PyMethodDef methods[] = {{"sift", sift, METH_VARARGS, "See sieve.py."}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_sieve", NULL, -1, methods};

PyMODINIT_FUNC PyInit__sieve(void) {
    PyObject *module = PyModule_Create(&definition);
    simd = choose_simd(SIMD_AVX512);
    if (module && PyModule_AddStringConstant(module, "VARIANT", SIMD_NAMES[simd]) < 0) Py_CLEAR(module);
    return module;
}
