/* One pass over rows whose factors are absorbed, for four columns at once; see `level_pass`. */
#include <stdint.h>
#include <string.h>

#define LEVEL_LANES 4
#define LEVELS_AHEAD 24 /* rows: the levels of a large factor are not in the nearest caches */
typedef double level_row __attribute__((vector_size(8 * LEVEL_LANES), aligned(8), may_alias));

typedef struct {
    Py_ssize_t n_rows, n_levels, n_columns, n_outputs, take_from, take_to, add_from, add_to;
    const int32_t *codes;
    const double *weights, *columns[LEVEL_LANES];
    double *outputs[LEVEL_LANES];
    const level_row *effects;
    level_row *sums, squares;
} level_job;

/* False at a code that is out of range. Inlined, so that constant counts unroll the loops. */
static inline __attribute__((always_inline)) int level_rows(level_job *job, int n_taken, int n_added,
                                                            int reads) {
    const level_job own = *job;
    const int32_t *taken = own.codes + own.take_from * own.n_rows;
    const int32_t *added = own.codes + own.add_from * own.n_rows;
    level_row squares = {0};
    for (Py_ssize_t row = 0; row < own.n_rows; row++) {
        if (row + LEVELS_AHEAD < own.n_rows) {
            if (n_taken) __builtin_prefetch(own.effects + (uint32_t)taken[row + LEVELS_AHEAD]);
            if (n_added) __builtin_prefetch(own.sums + (uint32_t)added[row + LEVELS_AHEAD]);
        }
        level_row value = {0};
        if (reads)
            value = (level_row){own.columns[0][row], own.columns[1][row], own.columns[2][row],
                                own.columns[3][row]};
        for (int factor = 0; factor < n_taken; factor++) {
            Py_ssize_t code = (uint32_t)taken[factor * own.n_rows + row];
            if (code >= own.n_levels) return 0;
            value -= own.effects[code];
        }
        level_row weighted = value * (own.weights ? own.weights[row] : 1.0);
        for (int factor = 0; factor < n_added; factor++) {
            Py_ssize_t code = (uint32_t)added[factor * own.n_rows + row];
            if (code >= own.n_levels) return 0;
            own.sums[code] += weighted;
        }
        if (!reads) continue;
        squares += weighted * value;
        if (own.n_outputs > 0) own.outputs[0][row] = value[0];
        if (own.n_outputs > 1) own.outputs[1][row] = value[1];
        if (own.n_outputs > 2) own.outputs[2][row] = value[2];
        if (own.n_outputs > 3) own.outputs[3][row] = value[3];
    }
    job->squares = squares;
    return 1;
}

static inline __attribute__((always_inline)) int level_cases(level_job *job) {
    int n_taken = job->take_to - job->take_from, n_added = job->add_to - job->add_from;
    if (job->n_columns && n_taken == 0 && n_added == 1) return level_rows(job, 0, 1, 1);
    if (job->n_columns && n_taken == 1 && n_added == 1) return level_rows(job, 1, 1, 1);
    if (job->n_columns && n_taken == 2 && n_added == 0) return level_rows(job, 2, 0, 1);
    if (job->n_columns) return level_rows(job, n_taken, n_added, 1);
    if (n_taken == 1 && n_added == 1) return level_rows(job, 1, 1, 0);
    if (n_taken == 2 && n_added == 1) return level_rows(job, 2, 1, 0);
    return level_rows(job, n_taken, n_added, 0);
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) static int level_wide(level_job *job) { return level_cases(job); }
#endif

static int level_best(level_job *job) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return level_wide(job);
#endif
    return level_cases(job);
}

/* A contiguous array of exactly `count` items, or NULL with an error set. */
static void *level_array(Py_buffer *views, int *held, PyObject *array, const char *format,
                         Py_ssize_t count, int flags) {
    Py_buffer *view = views + *held;
    if (PyErr_Occurred()) return NULL;
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return NULL;
    ++*held;
    if (!strcmp(view->format, format) && view->len == count * view->itemsize) return view->buf;
    PyErr_Format(PyExc_TypeError, "expected %zd items of type '%s'", count, format);
    return NULL;
}

static PyObject *level_pass(PyObject *module, PyObject *arguments) {
    PyObject *codes, *weights, *effects, *sums, *columns, *outputs;
    Py_ssize_t n_factors;
    level_job job = {0};
    if (!PyArg_ParseTuple(arguments, "O(nn)n(nn)(nn)OOOO!O!", &codes, &n_factors, &job.n_rows,
                          &job.n_levels, &job.take_from, &job.take_to, &job.add_from, &job.add_to,
                          &weights, &effects, &sums, &PyTuple_Type, &columns, &PyTuple_Type, &outputs))
        return NULL;
    job.n_columns = PyTuple_Size(columns), job.n_outputs = PyTuple_Size(outputs);
    if (job.n_columns > LEVEL_LANES || job.n_outputs > job.n_columns || job.take_from < 0 ||
        job.add_from < 0 || job.take_to > n_factors || job.add_to > n_factors)
        return PyErr_Format(PyExc_ValueError, "no such pass");

    Py_buffer views[4 + 2 * LEVEL_LANES];
    int held = 0, valid = 1;
    Py_ssize_t n = job.n_rows, cells = job.n_levels * LEVEL_LANES;
    job.codes = level_array(views, &held, codes, "i", n_factors * n, 0);
    job.effects = level_array(views, &held, effects, "d", cells, 0);
    job.sums = level_array(views, &held, sums, "d", cells, PyBUF_WRITABLE);
    if (weights != Py_None) job.weights = level_array(views, &held, weights, "d", n, 0);
    for (int at = 0; at < LEVEL_LANES; at++) {
        job.columns[at] = at < job.n_columns
                              ? level_array(views, &held, PyTuple_GetItem(columns, at), "d", n, 0)
                              : job.columns[0];
        if (at < job.n_outputs)
            job.outputs[at] =
                level_array(views, &held, PyTuple_GetItem(outputs, at), "d", n, PyBUF_WRITABLE);
    }
    if (!PyErr_Occurred()) {
        PyThreadState *state = n > 10000 ? PyEval_SaveThread() : NULL;
        valid = level_best(&job);
        if (state) PyEval_RestoreThread(state);
    }
    while (held) PyBuffer_Release(views + --held);
    if (!valid) PyErr_SetString(PyExc_ValueError, "a code is out of range");
    if (PyErr_Occurred()) return NULL;
    return Py_BuildValue("dddd", job.squares[0], job.squares[1], job.squares[2], job.squares[3]);
}
