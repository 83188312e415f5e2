/* Splitting regular CSV into columns, and reading its decimals, in one pass without the GIL.
   Whatever is unusual makes it give up, and is left to pyarrow. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if FLT_EVAL_METHOD != 0 || defined(__FAST_MATH__)
#error "A division of doubles has to be rounded once."
#endif

/* So many digits make an integer that is a double, and one of 64 bits; 5^27 has 63 bits. */
enum { EXACT_DIGITS = 15, MOST_DIGITS = 19, MOST_PLACES = 27 };
static double TENS[EXACT_DIGITS + 1];
static uint64_t FIVES[MOST_PLACES + 1];
static const double SIGNS[2] = {1, -1};

typedef struct {
    const char *text, *end; /* Python puts a NUL at `end`, which stops every scan for digits. */
    char delimiter, mark;
    Py_ssize_t width, capacity, n_rows;
    int32_t *bounds; /* For each row, where each cell starts, and where one more would. */
    double *values;  /* `capacity` for each column. */
    char *is_text;   /* For each column, whether some cell is no plain decimal. */
} block;

static inline int is_line_end(char c) { return c == '\n' || c == '\r'; }

static inline int ends_cell(const block *b, const char *at) {
    return *at == b->delimiter || is_line_end(*at) || at == b->end;
}

static inline const char *add_digits(const char *at, uint64_t *sum) {
    for (unsigned digit; (digit = (unsigned char)*at - '0') < 10; at++) *sum = 10 * *sum + digit;
    return at;
}

/* The double nearest to digits / 10^places. If both are doubles, that is their quotient (Clinger,
   1990). Otherwise integers give 62 or 63 bits of it, the last of which says whether more follow. */
static inline double quotient(uint64_t digits, Py_ssize_t places) {
    if (digits >> DBL_MANT_DIG == 0 && places <= EXACT_DIGITS) return (double)(int64_t)digits / TENS[places];
    if (!digits) return 0;
    const int up = __builtin_clzll(digits), down = __builtin_clzll(FIVES[places]);
    const unsigned __int128 dividend = (unsigned __int128)(digits << up) << 62;
    const uint64_t divisor = FIVES[places] << down, whole = dividend / divisor;
    const int64_t marked = whole | ((unsigned __int128)whole * divisor != dividend);
    return ldexp((double)marked, down - up - 62 - (int)places);
}

/* The end of a cell that is like -12.5, 3.1e-05 or 0, or is empty or NA. Otherwise NULL. */
static inline const char *read_decimal(const block *b, const char *cell, double *value) {
    const int negative = *cell == '-';
    uint64_t digits = 0;
    const char *first = cell + negative, *at = add_digits(first, &digits);
    const Py_ssize_t before = at - first;
    Py_ssize_t places = 0, zeros = 0;
    if (!before) {
        *value = NAN;
        at = cell[0] == 'N' && cell[1] == 'A' ? cell + 2 : cell;
        return ends_cell(b, at) ? at : NULL;
    }
    if (*at == b->mark) {
        const char *fraction = at + 1;
        at = add_digits(fraction, &digits);
        places = at - fraction;
        if (before + places > MOST_DIGITS && *first == '0') zeros = 1 + strspn(fraction, "0");
    }
    if (before > EXACT_DIGITS || before + places - zeros > MOST_DIGITS) return NULL;
    if ((*at == 'e' || *at == 'E') && at[1] == '-') {
        uint64_t more = 0;
        const char *exponent = at + 2;
        at = add_digits(exponent, &more);
        if (at == exponent || at > exponent + 3) return NULL;
        places += more;
    }
    const int may_be_code = (before > 1) & (*first == '0');
    if (may_be_code || places > MOST_PLACES || !ends_cell(b, at)) return NULL;
    *value = SIGNS[negative] * quotient(digits, places);
    return at;
}

/* The end of any cell. NULL if its quotes do not close, or something follows them. */
static const char *skip_cell(const block *b, const char *at) {
    if (*at != '"') {
        while (!ends_cell(b, at)) at++;
        return at;
    }
    do {
        if (!(at = memchr(at + 1, '"', b->end - at - 1))) return NULL;
    } while (*++at == '"');
    return ends_cell(b, at) ? at : NULL;
}

/* Whether all lines but the empty ones are rows of `width` cells. */
static int read_rows(block *found) {
    const block b = *found; /* A copy stays in registers. */
    const char *at = b.text;
    for (Py_ssize_t row = 0;; row++) {
        while (is_line_end(*at)) at++;
        found->n_rows = row;
        if (at == b.end) return 1;
        if (row == b.capacity) return 0;
        int32_t *bounds = b.bounds + row * (b.width + 1);
        for (Py_ssize_t column = 0; column < b.width; column++) {
            if (column && *at++ != b.delimiter) return 0;
            bounds[column] = (int32_t)(at - b.text);
            double *value = b.values + column * b.capacity + row;
            const char *stop = b.is_text[column] ? NULL : read_decimal(&b, at, value);
            if (!stop) {
                b.is_text[column] = 1;
                if (!(stop = skip_cell(&b, at))) return 0;
            }
            at = stop;
        }
        if (*at == b.delimiter) return 0;
        bounds[b.width] = (int32_t)(at - b.text + 1);
    }
}

/* No fewer than the rows, unless lines end in CR alone. */
static Py_ssize_t count_lines(const char *at, const char *end) {
    Py_ssize_t count = 1;
    while ((at = memchr(at, '\n', end - at))) at++, count++;
    return count;
}

/* A column's cells without their quotes, laid out as Arrow's strings are. */
static void copy_cells(const block *b, Py_ssize_t column, int32_t *offsets, char *letters, char *bare_na) {
    char *to = letters;
    offsets[0] = 0;
    for (Py_ssize_t row = 0; row < b->n_rows; row++) {
        const int32_t *bounds = b->bounds + row * (b->width + 1) + column;
        const char *at = b->text + bounds[0], *stop = b->text + bounds[1] - 1;
        bare_na[row] = stop - at == 2 && at[0] == 'N' && at[1] == 'A';
        if (*at == '"')
            for (at++; at < stop - 1; at += 1 + (*at == '"')) *to++ = *at;
        else
            to = (char *)memcpy(to, at, stop - at) + (stop - at);
        offsets[row + 1] = (int32_t)(to - letters);
    }
}

static PyObject *text_column(const block *b, Py_ssize_t column) {
    Py_ssize_t size = 0;
    for (Py_ssize_t row = 0; row < b->n_rows; row++) {
        const int32_t *bounds = b->bounds + row * (b->width + 1) + column;
        size += bounds[1] - 1 - bounds[0];
    }
    PyObject *offsets = PyBytes_FromStringAndSize(NULL, (b->n_rows + 1) * sizeof(int32_t));
    PyObject *letters = offsets ? PyBytes_FromStringAndSize(NULL, size) : NULL;
    PyObject *bare_na = letters ? PyBytes_FromStringAndSize(NULL, b->n_rows) : NULL;
    if (bare_na) {
        char *to[3] = {PyBytes_AsString(offsets), PyBytes_AsString(letters), PyBytes_AsString(bare_na)};
        Py_BEGIN_ALLOW_THREADS
        copy_cells(b, column, (int32_t *)to[0], to[1], to[2]);
        Py_END_ALLOW_THREADS
    }
    return Py_BuildValue("NNN", offsets, letters, bare_na);
}

/* For each column its doubles, as a view of `room`, or else its `text_column`. */
static PyObject *columns_of(const block *b, PyObject *room) {
    PyObject *view = PyMemoryView_FromObject(room), *columns = view ? PyList_New(b->width) : NULL;
    for (Py_ssize_t at = 0; columns && at < b->width; at++) {
        const Py_ssize_t start = at * b->capacity * sizeof(double), stop = start + b->n_rows * sizeof(double);
        PyObject *column = b->is_text[at] ? text_column(b, at) : PySequence_GetSlice(view, start, stop);
        if (!column || PyList_SetItem(columns, at, column)) Py_CLEAR(columns);
    }
    Py_XDECREF(view);
    return columns;
}

static PyObject *split(PyObject *module, PyObject *arguments) {
    PyObject *text;
    block b = {0};
    if (!PyArg_ParseTuple(arguments, "Sccn", &text, &b.delimiter, &b.mark, &b.width)) return NULL;
    const Py_ssize_t size = PyBytes_Size(text);
    const int usual = memchr(",;|\t", b.delimiter, 4) && memchr(".,", b.mark, 2) && b.mark != b.delimiter;
    if (!usual || b.width < 1 || b.width > size || size >= INT32_MAX / 32) return Py_NewRef(Py_None);
    b.text = PyBytes_AsString(text);
    b.end = b.text + size;
    PyThreadState *state = PyEval_SaveThread();
    const Py_ssize_t lines = count_lines(b.text, b.end), fitting = size / b.width + 1;
    PyEval_RestoreThread(state);
    b.capacity = lines < fitting ? lines : fitting;
    const Py_ssize_t n_values = b.capacity * b.width, n_bounds = n_values + b.capacity;
    PyObject *room = PyBytes_FromStringAndSize(NULL, n_values * sizeof(double) + n_bounds * sizeof(int32_t) + b.width);
    if (!room) return NULL;
    b.values = (double *)PyBytes_AsString(room);
    b.bounds = (int32_t *)(b.values + n_values);
    b.is_text = memset(b.bounds + n_bounds, 0, b.width);
    state = PyEval_SaveThread();
    const int regular = read_rows(&b);
    PyEval_RestoreThread(state);
    PyObject *columns = regular ? columns_of(&b, room) : Py_NewRef(Py_None);
    Py_DECREF(room);
    return columns;
}

static PyMethodDef methods[] = {{"split", split, METH_VARARGS, "The columns of some whole rows."}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_cells", NULL, 0, methods};

PyMODINIT_FUNC PyInit__cells(void) {
    for (int at = 0; at <= EXACT_DIGITS; at++) TENS[at] = at ? 10 * TENS[at - 1] : 1;
    for (int at = 0; at <= MOST_PLACES; at++) FIVES[at] = at ? 5 * FIVES[at - 1] : 1;
    return PyModule_Create(&definition);
}
