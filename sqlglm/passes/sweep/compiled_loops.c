/* The loops over one batch of rows. numpy_loops.py has the same four functions, and says what each one does.
 *
 * They know no statistics. Each checks its arrays' types and lengths, releases Python's lock, and then checks every
 * index before it uses it. Rows are taken in tiles that stay in the first-level cache.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* WIDE compiles a second copy of a loop with 256-bit vectors, which is chosen as the module loads if the processor has
 * them. Both copies add in the same order, and so give the same digits. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default"), flatten))
#else
#define WIDE
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

enum {
    TILE = 256,     /* rows taken at a time, whose cells and products stay in the first-level cache */
    BLOCK = 4,      /* sums that a row adds to its cell at once */
    LANES = 16,     /* partial sums of a total, which hide the latency of an addition */
    CACHED = 65536, /* sums that stay in the second-level cache. A larger table's cells are fetched ahead of use. */
    MOST_AXES = 32, /* No grid needs more: an axis has two codes or more, and a cell's number has 31 bits. */
    MOST_FACTORS = 3 /* A term is at most a weight times two columns. */
};

/* ADD and ADD_PRODUCT add BLOCK doubles at once. Compilers do not reliably vectorise them unless they are told. */
#ifdef __GNUC__
typedef double Block __attribute__((vector_size(BLOCK * sizeof(double)), aligned(sizeof(double)), may_alias));
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define ADD(to, a) (*(Block *)(to) += *(const Block *)(a))
#define ADD_PRODUCT(to, a, b) (*(Block *)(to) += *(const Block *)(a) * *(const Block *)(b))
#else
#define PREFETCH(address) (void)(address)
#define ADD(to, a) for (int each = 0; each < BLOCK; each++) (to)[each] += (a)[each]
#define ADD_PRODUCT(to, a, b) for (int each = 0; each < BLOCK; each++) (to)[each] += (a)[each] * (b)[each]
#endif

typedef struct { void *data; Py_ssize_t length, item_size; } Array;
typedef struct { Array codes; uint32_t size; } Axis;
typedef struct { Axis axes[MOST_AXES]; int count; Py_ssize_t cells; } Grid;
typedef struct { const double *factors[MOST_FACTORS]; int count; } Term;
typedef struct { double *values; Grid grid; Term term; } Table; /* only an addend has a term */

/* ---- The loops. One that returns false has met an index outside its range, and has not used it. ---- */

/* Call `update(cell, i)` for each row i. The cells of 8 rows are read before any is updated, which is a third faster:
 * no such read then waits behind a write whose address is not yet known. */
#define FOR_EACH_ROW(cells, n, update) \
    do { \
        size_t i = 0; \
        for (; i + 8 <= (n); i += 8) { \
            const uint32_t *at = (cells) + i; \
            size_t c0 = at[0], c1 = at[1], c2 = at[2], c3 = at[3], c4 = at[4], c5 = at[5], c6 = at[6], c7 = at[7]; \
            update(c0, i); update(c1, i + 1); update(c2, i + 2); update(c3, i + 3); \
            update(c4, i + 4); update(c5, i + 5); update(c6, i + 6); update(c7, i + 7); \
        } \
        for (; i < (n); i++) update((size_t)(cells)[i], i); \
    } while (0)

#define ADD_AXIS(type) \
    for (size_t i = 0; i < n; i++) { \
        type code = ((const type *)axis->codes.data)[start + i]; \
        largest_##type = code > largest_##type ? code : largest_##type; \
        cells[i] = cells[i] * size + (uint32_t)code; \
    }

/* Write the cells of n rows from `start`, and return false if a code is out of range. Codes are read as unsigned, so
 * that a negative one counts as too large. */
static inline bool find_cells(const Grid *grid, size_t start, size_t n, uint32_t *restrict cells) {
    memset(cells, 0, n * sizeof *cells);
    for (const Axis *axis = grid->axes; axis < grid->axes + grid->count; axis++) {
        uint8_t largest_uint8_t = 0;
        uint16_t largest_uint16_t = 0;
        uint32_t largest_uint32_t = 0, size = axis->size;
        uint64_t largest_uint64_t = 0;
        switch (axis->codes.item_size) {
        case 1: ADD_AXIS(uint8_t) break;
        case 2: ADD_AXIS(uint16_t) break;
        case 4: ADD_AXIS(uint32_t) break;
        default: ADD_AXIS(uint64_t)
        }
        if ((largest_uint8_t | largest_uint16_t | largest_uint32_t | largest_uint64_t) >= size) return false;
    }
    return true;
}

/* Return the product of a term's factors on n rows from `start`. It is in `scratch` unless there is one factor. */
static inline const double *multiply(const Term *term, size_t start, size_t n, double *restrict scratch) {
    const double *const *factors = term->factors;
    if (term->count == 1) return factors[0] + start;
    if (term->count == 0) for (size_t i = 0; i < n; i++) scratch[i] = 1;
    if (term->count >= 2) for (size_t i = 0; i < n; i++) scratch[i] = factors[0][start + i] * factors[1][start + i];
    if (term->count == 3) for (size_t i = 0; i < n; i++) scratch[i] *= factors[2][start + i];
    return scratch;
}

static inline size_t tile_length(size_t start, size_t rows) {
    return rows - start < TILE ? rows - start : TILE;
}

WIDE static bool combine_rows(const Grid *grid, Array out) {
    uint32_t cells[TILE];
    for (size_t start = 0; start < (size_t)out.length; start += TILE) {
        size_t n = tile_length(start, out.length);
        if (!find_cells(grid, start, n, cells)) return false;
        if (out.item_size == 2) for (size_t i = 0; i < n; i++) ((uint16_t *)out.data)[start + i] = (uint16_t)cells[i];
        else memcpy((uint32_t *)out.data + start, cells, n * sizeof *cells);
    }
    return true;
}

WIDE static bool add_up_rows(const Table *addends, size_t count, double *out, size_t rows) {
    uint32_t cells[TILE];
    double scratch[TILE], sums[TILE];
    for (size_t start = 0; start < rows; start += TILE) {
        size_t n = tile_length(start, rows);
        memset(sums, 0, sizeof sums);
        for (const Table *addend = addends; addend < addends + count; addend++) {
            const double *values = addend->values, *x = multiply(&addend->term, start, n, scratch);
            if (addend->grid.count == 0) for (size_t i = 0; i < n; i++) sums[i] += values[0] * x[i];
            else if (!find_cells(&addend->grid, start, n, cells)) return false;
            else for (size_t i = 0; i < n; i++) sums[i] += values[cells[i]] * x[i];
        }
        memcpy(out + start, sums, n * sizeof *sums);
    }
    return true;
}

/* Add each term's sum over the rows to `totals`, a table with one cell. `lanes` has LANES zeros for each term. */
WIDE static void total_rows(const Term *terms, size_t width, double *totals, size_t rows, double *lanes) {
    double scratch[TILE], ones[TILE];
    for (size_t i = 0; i < TILE; i++) ones[i] = 1;
    for (size_t start = 0; start < rows; start += TILE) {
        size_t n = tile_length(start, rows);
        Term previous = {{NULL}, -1};
        const double *left = ones;
        for (size_t k = 0; k < width; k++) { /* neighbouring terms often differ only in their last factor */
            Term leading = terms[k];
            const double *right = leading.count ? leading.factors[--leading.count] + start : ones;
            if (leading.count != previous.count ||
                memcmp(leading.factors, previous.factors, (size_t)leading.count * sizeof *leading.factors))
                left = multiply(&leading, start, n, scratch);
            previous = leading;
            double sums[LANES] = {0};
            size_t whole = n - n % LANES;
            for (size_t i = 0; i < whole; i += LANES)
                for (size_t j = 0; j < LANES; j += BLOCK) ADD_PRODUCT(sums + j, left + i + j, right + i + j);
            for (size_t j = 0; j < LANES; j += BLOCK) ADD(lanes + k * LANES + j, sums + j);
            for (size_t i = whole; i < n; i++) lanes[k * LANES] += left[i] * right[i];
        }
    }
    for (size_t i = 0; i < width * LANES; i++) totals[i / LANES] += lanes[i];
}

/* Add each row's term to its cell in a table that has one sum a cell. One table gets all the rows before the next
 * does, so that it stays in the cache. */
WIDE static bool scatter_rows(const Term *term, const Table *table, size_t rows) {
    uint32_t cells[TILE];
    double scratch[TILE], *sums = table->values;
    for (size_t start = 0; start < rows; start += TILE) {
        size_t n = tile_length(start, rows);
        const double *values = multiply(term, start, n, scratch);
        if (!find_cells(&table->grid, start, n, cells)) return false;
#define ADD_VALUE(cell, row) sums[cell] += values[row]
        FOR_EACH_ROW(cells, n, ADD_VALUE);
    }
    return true;
}

/* Add each row's `width` terms to its cell in each table. `cells` has room for a tile's cells in every table. */
WIDE static bool scatter_blocks(const Term *terms, size_t width, const Table *tables, size_t count,
                                size_t rows, uint32_t *cells) {
    double scratch[BLOCK][TILE], block[TILE][BLOCK];
    for (size_t start = 0; start < rows; start += TILE) {
        size_t n = tile_length(start, rows);
        for (size_t t = 0; t < count; t++) {
            if (!find_cells(&tables[t].grid, start, n, cells + t * TILE)) return false;
            if ((size_t)tables[t].grid.cells * width > CACHED)
                for (size_t i = 0; i < n; i++) PREFETCH(tables[t].values + cells[t * TILE + i] * width);
        }
        for (size_t first = 0; first < width; first += BLOCK) {
            const double *values[BLOCK];
            for (size_t k = 0; k < BLOCK; k++) values[k] = multiply(&terms[first + k], start, n, scratch[k]);
            for (size_t i = 0; i < n; i++)
                for (size_t k = 0; k < BLOCK; k++) block[i][k] = values[k][i];
            for (size_t t = 0; t < count; t++) {
                double *sums = tables[t].values + first;
#define ADD_BLOCK(cell, row) ADD(sums + (cell) * width, block[row])
                FOR_EACH_ROW(cells + t * TILE, n, ADD_BLOCK);
            }
        }
    }
    return true;
}

typedef struct { uint32_t *slots; int bits; uint64_t *known; int64_t *counts; size_t size, capacity; } Dictionary;

/* Return the slot at which the search for a key starts. A small whole number is its own slot, so that the usual ids
 * never collide and fill few lines of the cache. */
static inline uint64_t first_slot(uint64_t key, int bits) {
    const uint64_t golden_ratio = 0x9E3779B97F4A7C15u, spread = (key * golden_ratio) >> (64 - bits);
    return key >> bits ? spread : key;
}

/* Write and count each key's code, adding new keys while there is room. Return how many rows were done, or -1 for a
 * damaged slot. The hash table has open addressing, and a slot holds a key's code plus 1. */
static Py_ssize_t encode_rows(Dictionary *dictionary, const uint64_t *keys, uint32_t *codes, size_t rows) {
    Dictionary d = *dictionary;
    const uint64_t mask = ((uint64_t)1 << d.bits) - 1;
    /* Most keys are in their first slot. Read with no branch between them, those slots are all fetched at once. */
    for (size_t i = 0; i < rows; i++) codes[i] = d.slots[first_slot(keys[i], d.bits)] - 1;
    size_t done = 0;
    for (; done < rows; done++) {
        if (codes[done] < d.size && d.known[codes[done]] == keys[done]) continue;
        uint64_t key = keys[done], slot = first_slot(key, d.bits), probes = 0;
        uint32_t entry;
        while ((entry = d.slots[slot]) != 0) {
            if ((size_t)entry > d.size || probes++ > mask) return -1;
            if (d.known[entry - 1] == key) break;
            slot = (5 * slot + 1) & mask; /* This step visits every slot, and soon leaves a run of full ones. */
        }
        if (entry == 0) {
            if (d.size == d.capacity) break;
            d.known[d.size++] = key;
            d.slots[slot] = entry = (uint32_t)d.size;
        }
        codes[done] = entry - 1;
    }
#define COUNT(code, row) d.counts[code]++
    FOR_EACH_ROW(codes, done, COUNT);
    dictionary->size = d.size;
    return done;
}

/* ---- Reading the arguments. A function that returns false or NULL has set an exception. ---- */

/* A list of the buffers and the zeroed memory that a call holds, which `finish` releases. */
typedef struct Held { struct Held *next; Py_buffer buffer; void *memory; } Held;

static bool fail(PyObject *kind, const char *message) {
    PyErr_SetString(kind, message);
    return false;
}

static bool outside(void) { return fail(PyExc_IndexError, "A row's cell is outside its table."); }

static Held *hold(Held **held) {
    Held *node = calloc(1, sizeof *node);
    if (node == NULL) return (Held *)PyErr_NoMemory();
    node->next = *held;
    return *held = node;
}

static void *allocate(Held **held, Py_ssize_t count, size_t size) {
    Held *node = hold(held);
    if (node == NULL) return NULL;
    return (node->memory = calloc((size_t)count + 1, size)) ? node->memory : PyErr_NoMemory();
}

/* Release everything that is held, and return the call's result: None, or NULL after an error. */
static PyObject *finish(Held *held, bool succeeded) {
    for (Held *next; held != NULL; held = next) {
        next = held->next;
        PyBuffer_Release(&held->buffer);
        free(held->memory);
        free(held);
    }
    return succeeded ? Py_NewRef(Py_None) : NULL;
}

/* Return the struct module's letter for a buffer's items. A long has 32 bits on Windows and 64 elsewhere, so it gets
 * the letter of the type that has its width everywhere. */
static char type_letter(const Py_buffer *buffer) {
    switch (buffer->format[0]) {
    case 'l': return buffer->itemsize == 4 ? 'i' : 'q';
    case 'L': return buffer->itemsize == 4 ? 'I' : 'Q';
    default: return buffer->format[0];
    }
}

/* Read an object as a contiguous, aligned array whose type has one of the letters in `types` (see type_letter). It must
 * have `length` items, unless that is negative. */
static bool read_array(Held **held, PyObject *object, const char *types, int flags, Py_ssize_t length, Array *array) {
    Held *node = hold(held);
    if (node == NULL || PyObject_GetBuffer(object, &node->buffer, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT))
        return false;
    const Py_buffer *buffer = &node->buffer;
    if (strlen(buffer->format) != 1 || !strchr(types, type_letter(buffer)) ||
        (uintptr_t)buffer->buf % (uintptr_t)buffer->itemsize)
        return fail(PyExc_TypeError, "An array has the wrong type, or is not aligned.");
    *array = (Array){buffer->buf, buffer->len / buffer->itemsize, buffer->itemsize};
    return length < 0 || array->length == length || fail(PyExc_ValueError, "An array has the wrong length.");
}

static bool read_grid(Held **held, PyObject *axes, Py_ssize_t rows, Grid *grid) {
    Py_ssize_t count = PyTuple_Size(axes), size;
    if (count < 0) return false;
    if (count > MOST_AXES) return fail(PyExc_ValueError, "A table has too many axes.");
    grid->cells = 1;
    for (grid->count = 0; grid->count < count; grid->count++) {
        Axis *axis = &grid->axes[grid->count];
        PyObject *codes;
        if (!PyArg_Parse(PyTuple_GetItem(axes, grid->count), "(On)", &codes, &size) ||
            !read_array(held, codes, "BHIiQq", 0, rows, &axis->codes))
            return false;
        if (size < 1 || size > INT32_MAX / grid->cells) return fail(PyExc_ValueError, "An axis has the wrong size.");
        axis->size = (uint32_t)size;
        grid->cells *= size;
    }
    return true;
}

static bool read_term(Held **held, PyObject *factors, Py_ssize_t rows, Term *term) {
    Py_ssize_t count = PyTuple_Size(factors);
    if (count < 0) return false;
    if (count > MOST_FACTORS) return fail(PyExc_ValueError, "A term has too many factors.");
    for (term->count = 0; term->count < count; term->count++) {
        Array factor;
        if (!read_array(held, PyTuple_GetItem(factors, term->count), "d", 0, rows, &factor)) return false;
        term->factors[term->count] = factor.data;
    }
    return true;
}

/* Read a tuple of tables, each (values, axes) or (values, axes, factors), with `width` values for each cell. */
static Table *read_tables(Held **held, PyObject *items, Py_ssize_t rows, Py_ssize_t width, int flags) {
    Table *tables = allocate(held, PyTuple_Size(items), sizeof *tables);
    for (Py_ssize_t t = 0; tables != NULL && t < PyTuple_Size(items); t++) {
        PyObject *values, *axes, *factors = NULL;
        Array array;
        if (!PyArg_ParseTuple(PyTuple_GetItem(items, t), "OO|O", &values, &axes, &factors) ||
            !read_grid(held, axes, rows, &tables[t].grid) || !read_array(held, values, "d", flags, -1, &array) ||
            (factors != NULL && !read_term(held, factors, rows, &tables[t].term)))
            return NULL;
        if (array.length / width != tables[t].grid.cells || array.length % width) {
            fail(PyExc_ValueError, "A table has the wrong length.");
            return NULL;
        }
        tables[t].values = array.data;
    }
    return tables;
}

/* ---- The module ---- */

static PyObject *combine(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *axes, *result;
    Held *held = NULL;
    Array out;
    Grid grid;
    bool is_inside;
    if (!PyArg_ParseTuple(arguments, "OO", &axes, &result) ||
        !read_array(&held, result, "HI", PyBUF_WRITABLE, -1, &out) || !read_grid(&held, axes, out.length, &grid))
        return finish(held, false);
    if (out.item_size == 2 && grid.cells > UINT16_MAX + 1)
        return finish(held, fail(PyExc_TypeError, "The result's type is too narrow."));
    Py_BEGIN_ALLOW_THREADS
    is_inside = combine_rows(&grid, out);
    Py_END_ALLOW_THREADS
    return finish(held, is_inside || outside());
}

static PyObject *add_up(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *items, *result;
    Held *held = NULL;
    Array out;
    Table *addends;
    bool is_inside;
    if (!PyArg_ParseTuple(arguments, "O!O", &PyTuple_Type, &items, &result) ||
        !read_array(&held, result, "d", PyBUF_WRITABLE, -1, &out) ||
        !(addends = read_tables(&held, items, out.length, 1, 0)))
        return finish(held, false);
    Py_ssize_t count = PyTuple_Size(items);
    Py_BEGIN_ALLOW_THREADS
    is_inside = add_up_rows(addends, count, out.data, out.length);
    Py_END_ALLOW_THREADS
    return finish(held, is_inside || outside());
}

static PyObject *tabulate(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *products, *items;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(arguments, "nO!O!", &rows, &PyTuple_Type, &products, &PyTuple_Type, &items)) return NULL;
    Py_ssize_t width = PyTuple_Size(products), count = PyTuple_Size(items);
    if (rows < 0 || width == 0 || (width > 1 && width % BLOCK))
        return finish(NULL, fail(PyExc_ValueError, "There must be one term, or a multiple of 4."));
    Held *held = NULL;
    Term *terms = allocate(&held, width, sizeof *terms);
    double *lanes = terms ? allocate(&held, width, LANES * sizeof *lanes) : NULL;
    uint32_t *cells = lanes ? allocate(&held, count, TILE * sizeof *cells) : NULL;
    Table *tables = cells ? read_tables(&held, items, rows, width, PyBUF_WRITABLE) : NULL;
    bool is_sound = tables != NULL;
    for (Py_ssize_t k = 0; is_sound && k < width; k++)
        is_sound = read_term(&held, PyTuple_GetItem(products, k), rows, &terms[k]);
    if (!is_sound) return finish(held, false);
    Py_BEGIN_ALLOW_THREADS
    if (count == 1 && tables[0].grid.count == 0) total_rows(terms, width, tables[0].values, rows, lanes);
    else if (width > 1) is_sound = scatter_blocks(terms, width, tables, count, rows, cells);
    else for (Py_ssize_t t = 0; is_sound && t < count; t++) is_sound = scatter_rows(terms, &tables[t], rows);
    Py_END_ALLOW_THREADS
    return finish(held, is_sound || outside());
}

static PyObject *encode(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *objects[5];
    Held *held = NULL;
    Array keys, codes, slots, known, counts;
    Py_ssize_t size, done;
    if (!PyArg_ParseTuple(arguments, "OOOOOn", objects, objects + 1, objects + 2, objects + 3, objects + 4, &size) ||
        !read_array(&held, objects[0], "Q", 0, -1, &keys) ||
        !read_array(&held, objects[1], "I", PyBUF_WRITABLE, keys.length, &codes) ||
        !read_array(&held, objects[2], "I", PyBUF_WRITABLE, -1, &slots) ||
        !read_array(&held, objects[3], "Q", PyBUF_WRITABLE, -1, &known) ||
        !read_array(&held, objects[4], "q", PyBUF_WRITABLE, known.length, &counts))
        return finish(held, false);
    int bits = 1;
    while (bits < 30 && ((Py_ssize_t)1 << bits) < slots.length) bits++;
    if (size < 0 || size > known.length || slots.length != (Py_ssize_t)1 << bits || slots.length <= known.length)
        return finish(held, fail(PyExc_ValueError, "The dictionary's arrays do not match."));
    Dictionary dictionary = {slots.data, bits, known.data, counts.data, size, known.length};
    Py_BEGIN_ALLOW_THREADS
    done = encode_rows(&dictionary, keys.data, codes.data, keys.length);
    Py_END_ALLOW_THREADS
    finish(held, false);
    return done >= 0 || outside() ? Py_BuildValue("nn", done, dictionary.size) : NULL;
}

static PyMethodDef functions[] = {
    {"add_up", add_up, METH_VARARGS, NULL},
    {"combine", combine, METH_VARARGS, NULL},
    {"encode", encode, METH_VARARGS, NULL},
    {"tabulate", tabulate, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "compiled_loops", NULL, 0, functions, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit_compiled_loops(void) { return PyModuleDef_Init(&definition); }
