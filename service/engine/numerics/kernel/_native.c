/* The Python side of the compiled kernel: it checks every buffer, then runs a pass without the GIL. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdlib.h>

#include "levels.h"
#include "cubics.h"
#include "passes.h"

#if defined(__x86_64__)
__attribute__((target("avx2,fma")))
static void run_avx2(pass *jobs, ptrdiff_t count) { run_pass(jobs, count); }
#endif
static void run_portable(pass *jobs, ptrdiff_t count) { run_pass(jobs, count); }

/* With the widest registers that the processor has, of at most `bits`. */
static void run_best(pass *jobs, ptrdiff_t count, int bits) {
#ifdef HAS_AVX512
    if (bits >= 512 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
        run_avx512(jobs, count);
        return;
    }
#endif
#if defined(__x86_64__)
    if (bits >= 256 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        run_avx2(jobs, count);
        return;
    }
#endif
    run_portable(jobs, count);
}

typedef struct { Py_buffer *items; Py_ssize_t count; } views;

/* Borrow a one-dimensional array of at least `length` items. None gives no data. */
static int borrow(views *held, PyObject *array, const char *format, Py_ssize_t length, int flags,
                  series *found) {
    *found = (series){NULL, 0};
    if (array == Py_None) return 1;
    Py_buffer *view = held->items + held->count;
    if (PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT) < 0) return 0;
    held->count++;
    if (view->ndim != 1 || view->shape[0] < length || strcmp(view->format, format)) {
        PyErr_Format(PyExc_TypeError, "expected a vector of %zd items of type '%s'", length, format);
        return 0;
    }
    *found = (series){view->buf, view->strides[0]};
    return 1;
}

static int fail(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return 0;
}

/* Each part is a vector, or a tuple (codes, width, values or None). */
static int read_parts(views *held, PyObject *parts, pass *job) {
    for (Py_ssize_t index = 0; index < PyTuple_Size(parts); index++) {
        PyObject *part = PyTuple_GetItem(parts, index), *codes, *values;
        if (!PyTuple_Check(part)) {
            number *own = job->numbers + job->n_numbers++;
            own->position = job->width++;
            if (!borrow(held, part, "d", job->stop, PyBUF_STRIDES, &own->values)) return 0;
            continue;
        }
        factor *own = job->factors + job->n_factors++;
        series found;
        int width;
        if (!PyArg_ParseTuple(part, "OiO", &codes, &width, &values) ||
            !borrow(held, codes, "i", job->stop, PyBUF_STRIDES, &found) ||
            !borrow(held, values, "d", job->stop, PyBUF_STRIDES, &own->values))
            return 0;
        if (width < 0 || codes == Py_None) return fail("a factor needs codes and a width");
        own->codes = found.data, own->step = found.step;
        own->position = job->width, own->width = width;
        job->width += width;
    }
    return 1;
}

/* Zeros that begin a cache line. */
static double *aligned_zeros(size_t count) {
    void *found;
    return posix_memalign(&found, 64, count * sizeof(double)) ? NULL : memset(found, 0, count * sizeof(double));
}

static int allocate_sums(pass *job) {
    const ptrdiff_t length = sums_length(job, MOST_LANES);
    int done = !job->information || (job->tiles = aligned_zeros(tiles_length(job->n_numbers, MOST_LANES) + 1));
    for (factor *own = job->factors; done && own < job->factors + job->n_factors; own++) {
        own->sums = aligned_zeros((own->width + 1) * (length + 1));
        if (!(done = own->sums != NULL)) break;
        own->effects = own->sums + (own->width + 1) * length;
        if (job->coefficients)
            memcpy(own->effects, job->coefficients + own->position, own->width * sizeof(double));
    }
    if (!done) PyErr_NoMemory();
    return done;
}

#define MOST_JOINT_SUMS 32768   /* 256 KB, which the second cache holds */
#define ROWS_PER_COMBINATION 16 /* with fewer, taking the margins costs what joining saves */

/* Factors with few combinations of levels are summed as one, so that a row is added to one place,
   and not to one for each factor and each pair of them. */
static int join_factors(pass *job) {
    const ptrdiff_t length = sums_length(job, MOST_LANES);
    ptrdiff_t combinations = 1, joined = 0;
    for (factor *own = job->factors; job->information && own < job->factors + job->n_factors; own++) {
        const ptrdiff_t more = combinations * (own->width + 1);
        if (own->values.data || more * length > MOST_JOINT_SUMS || more * ROWS_PER_COMBINATION > job->stop - job->start)
            continue;
        own->radix = combinations, combinations = more, joined++;
    }
    if (!joined) return 1;
    job->n_joint = combinations;
    return (job->joint_sums = aligned_zeros(combinations * length)) ? 1 : (PyErr_NoMemory(), 0);
}

static int read_arrays(views *held, PyObject *fit, pass *job) {
    if (!PyTuple_Check(fit)) return fail("a fit is a tuple");
    PyObject *arrays[8] = {[6] = Py_None, Py_None};
    if (!PyArg_ParseTuple(fit, "OOOOOO|OO", arrays, arrays + 1, arrays + 2, arrays + 3, arrays + 4, arrays + 5,
                          arrays + 6, arrays + 7))
        return 0;
    const int output = PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE;
    Py_ssize_t p = job->width, length = job->kind == PREDICT ? job->stop : p;
    series coefficients, vector, information, scores, weights;
    if (!borrow(held, arrays[0], "d", job->stop, PyBUF_STRIDES, &job->response) ||
        !borrow(held, arrays[1], "d", job->stop, PyBUF_STRIDES, &job->weights) ||
        !borrow(held, arrays[2], "d", job->stop, PyBUF_STRIDES, &job->offset) ||
        !borrow(held, arrays[3], "d", p, PyBUF_C_CONTIGUOUS, &coefficients) ||
        !borrow(held, arrays[4], "d", length, output, &vector) ||
        !borrow(held, arrays[5], "d", p * p, output, &information) ||
        !borrow(held, arrays[6], "d", job->stop, output, &scores) ||
        !borrow(held, arrays[7], "d", job->stop, output, &weights))
        return 0;
    if (arrays[4] == Py_None || (job->kind != GIVEN && arrays[3] == Py_None))
        return fail("the coefficients or the output are missing");
    if (!scores.data != !weights.data) return fail("the rows' scores and weights come together");
    job->row_scores = (double *)scores.data, job->row_weights = (double *)weights.data;
    job->coefficients = (const double *)coefficients.data;
    job->vector = (double *)vector.data, job->information = (double *)information.data;
    return 1;
}

/* Each job gets its own arrays and sums, and all share the first one's room for a block. */
static int prepare(views *held, PyObject *parts, PyObject *fits, pass *jobs) {
    const Py_ssize_t room = PyTuple_Size(parts) + 1, count = PyTuple_Size(fits);
    for (pass *job = jobs; job < jobs + count; job++) {
        job->numbers = calloc(room, sizeof(number));
        job->factors = calloc(room, sizeof(factor));
        if (!job->numbers || !job->factors) return PyErr_NoMemory(), 0;
        if (!read_parts(held, parts, job) || !read_arrays(held, PyTuple_GetItem(fits, job - jobs), job) ||
            !allocate_sums(job) || !join_factors(job))
            return 0;
    }
    if (posix_memalign((void **)&jobs->scratch, 64, (WORKING_ROWS + room) * STRIDE * sizeof(double)) ||
        !(jobs->codes = malloc((jobs->n_factors + 1) * BLOCK * sizeof(uint32_t))) ||
        !(jobs->columns = calloc(room, sizeof(double *))))
        return PyErr_NoMemory(), 0;
    for (pass *job = jobs + 1; job < jobs + count; job++)
        job->scratch = jobs->scratch, job->codes = jobs->codes, job->columns = jobs->columns;
    return 1;
}

static PyObject *totals(const pass *jobs, Py_ssize_t count) {
    PyObject *all = PyList_New(count);
    for (const pass *job = jobs; all && job < jobs + count; job++) {
        PyObject *own = Py_BuildValue("ddddd", job->deviance, job->pearson, job->least_weight,
                                      job->theta_score, job->theta_bend);
        if (own) PyList_SetItem(all, job - jobs, own);
        else Py_CLEAR(all);
    }
    return all;
}

static PyObject *run(PyObject *module, PyObject *arguments) {
    PyObject *parts, *fits, *result = NULL;
    Py_ssize_t start, stop;
    int kind, bits;
    likelihood model;
    if (!PyArg_ParseTuple(arguments, "i(iid)iO!nnO!", &kind, &model.variance, &model.link, &model.parameter,
                          &bits, &PyTuple_Type, &parts, &start, &stop, &PyTuple_Type, &fits))
        return NULL;
    const Py_ssize_t room = PyTuple_Size(parts) + 1, count = PyTuple_Size(fits);
    if (kind < GIVEN || kind > SCORE || start < 0 || !count) return fail("no such pass"), NULL;

    views held = {calloc((2 * room + 8) * count, sizeof(Py_buffer)), 0};
    pass *jobs = calloc(count, sizeof(pass));
    if (!held.items || !jobs) return free(held.items), free(jobs), PyErr_NoMemory();
    for (pass *job = jobs; job < jobs + count; job++)
        *job = (pass){.kind = kind, .model = model, .start = start, .stop = stop,
                      .turn = job - jobs, .turns = count, .least_weight = __builtin_inf()};
    if (prepare(&held, parts, fits, jobs)) {
        /* Taking the GIL back can cost more than a short pass does. */
        PyThreadState *state = (stop - start) * room * count > 20000 ? PyEval_SaveThread() : NULL;
        run_best(jobs, count, bits);
        if (state) PyEval_RestoreThread(state);
        result = totals(jobs, count);
    }
    for (Py_ssize_t index = 0; index < held.count; index++) PyBuffer_Release(held.items + index);
    for (pass *job = jobs; job < jobs + count; job++) {
        for (ptrdiff_t f = 0; f < job->n_factors; f++) free(job->factors[f].sums);
        free(job->numbers), free(job->factors), free(job->joint_sums), free(job->tiles);
    }
    free(jobs->scratch), free(jobs->codes), free(jobs->columns), free(jobs), free(held.items);
    return result;
}

static PyObject *run_cubics(PyObject *module, PyObject *arguments) {
    PyObject *arrays[4];
    Py_ssize_t n_knots, width, length, start, stop;
    if (!PyArg_ParseTuple(arguments, "OOOO(nnn)nn", arrays, arrays + 1, arrays + 2, arrays + 3, &n_knots, &width,
                          &length, &start, &stop))
        return NULL;
    if (n_knots < 1 || width < 0 || start < 0 || stop > length) return fail("no such cubics"), NULL;
    const Py_ssize_t sizes[4] = {n_knots, (n_knots + 1) * width * 4, length, width * length};
    Py_buffer buffers[4];
    views held = {buffers, 0};
    series found[4];
    int ready = 1;
    for (int k = 0; k < 4 && ready; k++) {
        const int flags = PyBUF_C_CONTIGUOUS | (k == 3 ? PyBUF_WRITABLE : 0);
        ready = arrays[k] == Py_None ? fail("an array is missing") : borrow(&held, arrays[k], "d", sizes[k], flags, found + k);
    }
    if (ready) {
        const cubics own = {(const double *)found[0].data, (const double *)found[1].data, n_knots, width};
        PyThreadState *state = (stop - start) * width > 20000 ? PyEval_SaveThread() : NULL;
        evaluate_cubics(own, (const double *)found[2].data, start, stop, (double *)found[3].data, length);
        if (state) PyEval_RestoreThread(state);
    }
    for (Py_ssize_t index = 0; index < held.count; index++) PyBuffer_Release(buffers + index);
    return ready ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {{"run", run, METH_VARARGS, "One pass over a run of rows."},
                                {"level_pass", level_pass, METH_VARARGS, "One pass over absorbed factors."},
                                {"cubics", run_cubics, METH_VARARGS, "Piecewise cubics at a run of points."},
                                {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, 0, methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }
