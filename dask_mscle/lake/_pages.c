/* The decoder behind pages.py, which says what it covers and why.
 *
 * It trusts nothing in the file. On anything unsound or merely unfamiliar it gives up, which is
 * what a return value of 0 means throughout.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Parquet's numbers are copied as they are, which needs a little-endian machine."
#endif
#define INLINE static inline __attribute__((always_inline))

#include "_pages_formats.h"

#define STEP 1024 /* rows whose levels and indices are unpacked at a time */
#define LONGEST_HEADER 512
#define LARGEST_PAGE (256 << 20)

/* The numbers that parquet.thrift gives to codecs, page types, encodings and fields. */
enum { UNCOMPRESSED = 0, SNAPPY = 1, ZSTD = 6 };
enum { DATA_PAGE = 0, DICTIONARY_PAGE = 2, DATA_PAGE_V2 = 3 };
enum { PLAIN = 0, PLAIN_DICTIONARY = 2, RLE = 3, RLE_DICTIONARY = 8 };
enum { TYPE = 1, SIZE, STORED_SIZE, CRC, OF_V1, OF_INDEX, OF_DICTIONARY, OF_V2 };
enum { VALUES = 1, ENCODING, LEVEL_ENCODING };
enum { V2_NULLS = 2, V2_ROWS, V2_ENCODING, V2_LEVEL_BYTES, V2_REPEAT_BYTES, V2_COMPRESSED };

typedef struct { uint8_t *data; int64_t capacity; } Buffer;

/* As pages.py lays it out. */
typedef struct { int64_t at, end, width, optional, codec; } Chunk;

typedef struct {
    Chunk chunk;
    int64_t unopened, in_page; /* rows in later pages, and left in this one */
    int64_t nulls_due;         /* left in this page, or ABSENT where its header does not say */
    int64_t entries;
    const uint8_t *dictionary;
    int is_coded, in_place;
    Runs levels, indices;
    Bytes plain;
    Buffer own_page, own_dictionary;
} Column;

/* What a call uses up goes through buffers that all columns share, and so stays in the cache.
 * Only what must last until the next call gets a buffer of the column's own. */
typedef struct {
    int file;
    int64_t columns, wanted; /* rows that will still be asked for */
    Buffer stored, page, dictionary;
    void *zstd;
    Column column[];
} Reader;

static int reserve(Buffer *buffer, int64_t size) {
    if (buffer->data && size <= buffer->capacity) return 1;
    free(buffer->data);
    buffer->capacity = size + size / 16;
    buffer->data = malloc(buffer->capacity + SLACK);
    return buffer->data != NULL;
}

static int fetch(const Reader *reader, int64_t at, int64_t size, uint8_t *out) {
    return pread(reader->file, out, size, at) == size;
}

/* Snappy cannot shrink most floats, and then only puts a tag before each block. Where the sizes say
 * that it did so, this reads the blocks straight into place and checks the tags afterwards. */
static int fetch_unshrunk(const Reader *reader, Chunk *chunk, const int64_t *header, uint8_t *out) {
    enum { MOST_BLOCKS = 32 };
    const int64_t size = header[SIZE], stored_size = header[STORED_SIZE];
    if (chunk->codec != SNAPPY || header[CRC] != ABSENT) return 0;
    if (!size || size > MOST_BLOCKS * SNAPPY_BLOCK) return 0;
    uint8_t expected[5 + 3 * MOST_BLOCKS], found[sizeof expected];
    struct iovec parts[2 * MOST_BLOCKS];
    int used = 0, count = 0;
    for (int64_t rest = size; rest; rest >>= 7) expected[used++] = (rest & 127) | (rest > 127) << 7;
    for (int64_t at = 0, start = 0; at < size; at += SNAPPY_BLOCK, start = used) {
        const int64_t length = Py_MIN(SNAPPY_BLOCK, size - at);
        used += literal_tag(length, expected + used);
        parts[count++] = (struct iovec){found + start, used - start};
        parts[count++] = (struct iovec){out + at, length};
    }
    if (used + size != stored_size || preadv(reader->file, parts, count, chunk->at) != stored_size) return 0;
    if (memcmp(expected, found, used)) return 0;
    chunk->at += stored_size;
    return 1;
}

/* Reads the page after a header into `buffer`. Its first `raw` bytes are not compressed. */
static int load_page(Reader *reader, Chunk *chunk, const int64_t *header, int64_t raw,
                     Buffer *buffer, Bytes *page) {
    const int64_t size = header[SIZE], stored_size = header[STORED_SIZE];
    const int compressed = chunk->codec != UNCOMPRESSED && raw < size;
    if (raw > size || raw > stored_size || (!compressed && stored_size != size)) return 0;
    if (!reserve(buffer, size)) return 0;
    *page = (Bytes){buffer->data, buffer->data + size};
    if (!raw && fetch_unshrunk(reader, chunk, header, buffer->data)) return 1;
    Buffer *stored = compressed ? &reader->stored : buffer;
    if (!reserve(stored, stored_size) || !fetch(reader, chunk->at, stored_size, stored->data)) return 0;
    chunk->at += stored_size;
    Bytes bytes = {stored->data, stored->data + stored_size};
    if (header[CRC] != ABSENT && checksum(bytes) != (uint32_t)header[CRC]) return 0;
    if (!compressed) return 1;
    memcpy(buffer->data, bytes.at, raw);
    bytes.at += raw;
    uint8_t *out = buffer->data + raw;
    const size_t wanted = size - raw;
    if (chunk->codec == SNAPPY) return unsnap(bytes, out, wanted);
    if (chunk->codec != ZSTD || !zstd.decompress) return 0;
    if (!reader->zstd && !(reader->zstd = zstd.create())) return 0;
    return zstd.decompress(reader->zstd, out, wanted, bytes.at, left(&bytes)) == wanted;
}

/* A dictionary with an entry for each row is usually the column itself, so it is read into `out`.
 * The indices are still checked, and the first that is out of order moves it aside. */
static int open_dictionary(Reader *reader, Column *column, const int64_t *header, const int64_t *own,
                           int64_t asked, uint8_t *out) {
    if (column->dictionary || (own[ENCODING] != PLAIN && own[ENCODING] != PLAIN_DICTIONARY)) return 0;
    if (own[VALUES] < 0 || own[VALUES] * column->chunk.width != header[SIZE]) return 0;
    column->entries = own[VALUES];
    column->in_place = !reader->wanted && column->entries == asked &&
                       fetch_unshrunk(reader, &column->chunk, header, out);
    Buffer *buffer = reader->wanted ? &column->own_dictionary : &reader->dictionary;
    Bytes page = {out, out};
    if (!column->in_place && !load_page(reader, &column->chunk, header, 0, buffer, &page)) return 0;
    column->dictionary = page.at;
    return 1;
}

static int move_dictionary_aside(Reader *reader, Column *column) {
    const int64_t size = column->entries * column->chunk.width;
    if (!column->in_place) return 1;
    if (!reserve(&reader->dictionary, size)) return 0;
    column->dictionary = memcpy(reader->dictionary.data, column->dictionary, size);
    column->in_place = 0;
    return 1;
}

/* `asked` is the number of rows that the current call has yet to deliver. */
static int open_data(Reader *reader, Column *column, const int64_t *header, const int64_t *own,
                     int64_t asked) {
    const int is_v2 = header[TYPE] == DATA_PAGE_V2, optional = column->chunk.optional != 0;
    const int64_t rows = own[VALUES], encoding = own[is_v2 ? V2_ENCODING : ENCODING];
    int64_t level_bytes = is_v2 ? own[V2_LEVEL_BYTES] : 0;
    if (rows <= 0 || rows > column->unopened || level_bytes < 0) return 0;
    if (is_v2 ? own[V2_REPEAT_BYTES] || own[V2_ROWS] != rows || own[V2_NULLS] < 0
              : optional && own[LEVEL_ENCODING] != RLE)
        return 0;
    Buffer *buffer = reader->wanted && rows > asked ? &column->own_page : &reader->page;
    const int64_t raw = is_v2 && own[V2_COMPRESSED] == 0 ? header[SIZE] : level_bytes;
    Bytes page;
    if (!load_page(reader, &column->chunk, header, raw, buffer, &page)) return 0;
    if (optional && !is_v2) {
        level_bytes = load32(page.at);
        if (!skip(&page, 4)) return 0;
    }
    if ((level_bytes && !optional) || !skip(&page, level_bytes)) return 0;
    column->levels = (Runs){.bytes = {page.at - level_bytes, page.at}, .width = 1};
    column->unopened -= rows, column->in_page = rows;
    column->nulls_due = is_v2 ? own[V2_NULLS] : ABSENT;
    column->plain = page;
    column->is_coded = encoding == RLE_DICTIONARY || encoding == PLAIN_DICTIONARY;
    if (!column->is_coded) return encoding == PLAIN;
    /* A page of nothing but nulls may lack even the width of its indices. */
    const uint64_t width = left(&page) ? *page.at++ : 0;
    column->indices = (Runs){.bytes = page, .width = width};
    return column->dictionary && width <= 32;
}

static int open_page(Reader *reader, Column *column, int64_t asked, uint8_t *out) {
    Chunk *chunk = &column->chunk;
    uint8_t start[LONGEST_HEADER];
    Fields fields[3]; /* the header, the part for its type of page, and statistics */
    const int64_t *header = fields[0].field, *own = fields[1].field;
    const int64_t size = Py_MIN(LONGEST_HEADER, chunk->end - chunk->at);
    if (size <= 0 || !fetch(reader, chunk->at, size, start)) return 0;
    Bytes bytes = {start, start + size};
    if (!read_struct(&bytes, fields, 3)) return 0;
    chunk->at += bytes.at - start;
    const int64_t type = header[TYPE], room = Py_MIN(LARGEST_PAGE, chunk->end - chunk->at);
    if (header[SIZE] < 0 || header[SIZE] > LARGEST_PAGE) return 0;
    if (header[STORED_SIZE] < 0 || header[STORED_SIZE] > room) return 0;
    if (type != DATA_PAGE && type != DATA_PAGE_V2 && type != DICTIONARY_PAGE) return 0;
    const int part = type == DATA_PAGE ? OF_V1 : type == DATA_PAGE_V2 ? OF_V2 : OF_DICTIONARY;
    for (int id = OF_V1; id <= OF_V2; id++)
        if (header[id] != (id == part ? 1 : ABSENT)) return 0;
    if (type == DICTIONARY_PAGE) return open_dictionary(reader, column, header, own, asked, out);
    return open_data(reader, column, header, own, asked);
}

/* The next `count` values that are not null. */
INLINE int read_values(Reader *reader, Column *column, int64_t count, int width, uint8_t *out) {
    if (!column->is_coded) {
        const uint8_t *from = column->plain.at;
        return move_dictionary_aside(reader, column) && skip(&column->plain, count * width) &&
               memcpy(out, from, count * width);
    }
    uint32_t index[STEP];
    for (int64_t some; (some = Py_MIN(count, STEP)); count -= some, out += some * width) {
        if (!read_runs(&column->indices, some, index)) return 0;
        /* Values that never repeat stand in the dictionary in their own order. */
        uint32_t largest = 0, jumps = 0;
        for (uint32_t k = 0; k < (uint32_t)some; k++)
            largest = Py_MAX(largest, index[k]), jumps |= (index[k] - k) ^ index[0];
        if (largest >= column->entries) return 0;
        if (!jumps && column->in_place && column->dictionary + (uint64_t)index[0] * width == out) continue;
        if (!move_dictionary_aside(reader, column)) return 0;
        const uint8_t *dictionary = column->dictionary;
        if (!jumps) {
            memcpy(out, dictionary + (uint64_t)index[0] * width, some * width);
            continue;
        }
#pragma GCC unroll 8
        for (int64_t k = 0; k < some; k++)
            memcpy(out + k * width, dictionary + (uint64_t)index[k] * width, width);
    }
    return 1;
}

/* Up to STEP rows from `row` on, of which some may be null. Returns how many are, or -1. */
INLINE int64_t read_gappy(Reader *reader, Column *column, int64_t row, int64_t count, int width,
                          uint8_t *out, uint8_t *valid) {
    uint32_t level[STEP], gaps[STEP];
    if (!move_dictionary_aside(reader, column) || !read_runs(&column->levels, count, level)) return -1;
    int64_t nulls = 0;
    for (int64_t k = 0; k < count; k++) gaps[nulls] = (uint32_t)k, nulls += !level[k];
    int64_t next = 0;
    uint8_t packed[STEP * 8];
    const uint8_t *from = packed;
    if (!read_values(reader, column, count - nulls, width, packed)) return -1;
    out += row * width;
    for (int64_t gap = 0; gap < nulls; gap++) {
        const int64_t at = gaps[gap], size = (at - next) * width;
        memcpy(out + next * width, from, size);
        memset(out + at * width, 0, width);
        valid[(row + at) / 8] &= (uint8_t)~(1 << (row + at) % 8);
        from += size, next = at + 1;
    }
    memcpy(out + next * width, from, (count - next) * width);
    return nulls;
}

/* Returns the number of nulls, whose bits it clears in `valid`, or -1. */
INLINE int64_t read_column(Reader *reader, Column *column, int64_t rows, int width, uint8_t *out,
                           uint8_t *valid) {
    int64_t total = 0;
    Runs *levels = &column->levels;
    for (int64_t row = 0, count; row < rows; row += count) {
        while (!column->in_page)
            if (!open_page(reader, column, rows - row, out + row * width)) return -1;
        count = Py_MIN(rows - row, column->in_page);
        if (column->chunk.optional && !levels->left && !next_run(levels)) return -1;
        const int full_run = !levels->packed && levels->repeated && levels->left >= 64;
        int64_t nulls = 0;
        if (!column->chunk.optional || full_run) {
            if (full_run) count = Py_MIN(count, (int64_t)levels->left), levels->left -= count;
            if (!read_values(reader, column, count, width, out + row * width)) return -1;
        } else {
            count = Py_MIN(count, STEP);
            if ((nulls = read_gappy(reader, column, row, count, width, out, valid)) < 0) return -1;
        }
        total += nulls, column->in_page -= count;
        if (column->nulls_due != ABSENT) column->nulls_due -= nulls;
        if (column->in_page) continue;
        /* The page's counts must agree with its contents. */
        if (column->nulls_due != ABSENT && column->nulls_due) return -1;
        if (!column->is_coded && left(&column->plain)) return -1;
    }
    return total;
}

INLINE int read_columns(Reader *reader, int64_t rows, Py_buffer *out, uint8_t *valid, int64_t *nulls) {
    reader->wanted -= rows;
    for (int64_t j = 0; j < reader->columns; j++, valid += (rows + 7) / 8) {
        Column *column = reader->column + j;
        memset(valid, 255, (rows + 7) / 8);
        nulls[j] = column->chunk.width == 8 ? read_column(reader, column, rows, 8, out[j].buf, valid)
                                            : read_column(reader, column, rows, 4, out[j].buf, valid);
        if (nulls[j] < 0) {
            reader->wanted = 0;
            return 0;
        }
    }
    return 1;
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) static int read_avx2(Reader *reader, int64_t rows, Py_buffer *out,
                                                     uint8_t *valid, int64_t *nulls) {
    return read_columns(reader, rows, out, valid, nulls);
}
#endif

static int read_best(Reader *reader, int64_t rows, Py_buffer *out, uint8_t *valid, int64_t *nulls) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2")) return read_avx2(reader, rows, out, valid, nulls);
#endif
    return read_columns(reader, rows, out, valid, nulls);
}

/* The Python binding ------------------------------------------------------------------------- */

static const char NAME[] = "dask_mscle.lake._pages.Reader";

static void free_reader(PyObject *capsule) {
    Reader *reader = PyCapsule_GetPointer(capsule, NAME);
    for (int64_t j = 0; j < reader->columns; j++)
        free(reader->column[j].own_page.data), free(reader->column[j].own_dictionary.data);
    if (reader->zstd) zstd.release(reader->zstd);
    free(reader->stored.data), free(reader->page.data), free(reader->dictionary.data), free(reader);
}

static PyObject *open_chunks(PyObject *module, PyObject *arguments) {
    int file;
    long long rows, wanted;
    Py_buffer chunks;
    if (!PyArg_ParseTuple(arguments, "iy*LL", &file, &chunks, &rows, &wanted)) return NULL;
    const int64_t columns = chunks.len / sizeof(Chunk);
    Reader *reader = calloc(1, sizeof(Reader) + columns * sizeof(Column));
    if (reader) reader->file = file, reader->columns = columns, reader->wanted = wanted;
    for (int64_t j = 0; reader && j < columns; j++) {
        Column *column = reader->column + j;
        memcpy(&column->chunk, (const Chunk *)chunks.buf + j, sizeof(Chunk));
        column->chunk.width = column->chunk.width == 8 ? 8 : 4;
        column->unopened = rows;
    }
    PyBuffer_Release(&chunks);
    if (!reader) return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(reader, NAME, free_reader);
    if (!capsule) free(reader);
    return capsule;
}

static PyObject *read_rows(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *buffers, *result = NULL;
    long long rows;
    Py_buffer valid, nulls;
    if (!PyArg_ParseTuple(arguments, "OLO!w*w*", &capsule, &rows, &PyList_Type, &buffers, &valid, &nulls))
        return NULL;
    Reader *reader = PyCapsule_GetPointer(capsule, NAME);
    Py_buffer *out = reader ? calloc(reader->columns + 1, sizeof(Py_buffer)) : NULL;
    int64_t held = 0;
    int fits = out && 0 < rows && rows <= reader->wanted && rows < INT32_MAX &&
               PyList_Size(buffers) == reader->columns && nulls.len == 8 * reader->columns &&
               valid.len == (rows + 7) / 8 * reader->columns;
    while (fits && held < reader->columns) {
        fits = PyObject_GetBuffer(PyList_GetItem(buffers, held), out + held, PyBUF_WRITABLE) == 0;
        if (fits) fits = out[held].len == rows * reader->column[held].chunk.width, held++;
    }
    if (fits) {
        int done;
        Py_BEGIN_ALLOW_THREADS
        done = read_best(reader, rows, out, valid.buf, nulls.buf);
        Py_END_ALLOW_THREADS
        result = PyBool_FromLong(done);
    } else if (!PyErr_Occurred()) {
        PyErr_SetString(PyExc_ValueError, "the decoder's buffers do not agree");
    }
    while (held) PyBuffer_Release(out + --held);
    PyBuffer_Release(&valid), PyBuffer_Release(&nulls), free(out);
    return result;
}

static PyMethodDef methods[] = {
    {"open_chunks", open_chunks, METH_VARARGS, "See pages.py."},
    {"read_rows", read_rows, METH_VARARGS, "See pages.py."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_pages", NULL, -1, methods};

PyMODINIT_FUNC PyInit__pages(void) {
    fill_crc_table();
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "HAS_ZSTD", find_zstd()) < 0) Py_CLEAR(module);
    return module;
}
