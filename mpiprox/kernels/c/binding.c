/* Checks the arrays' types and shapes, and calls the chosen instruction set's routine.
   The values of index arrays are trusted: only the package itself makes them. */
#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#include "kernels.h"

static const Kernels *chosen;

typedef struct { void *data[12]; i64 sizes[26]; double step; } Call;

/* `form` has a word for each argument: F or I for an array of float64 or int64, ! if it is
   written to, ? if it may be None, then a letter for each axis. Axes with one letter must agree.
   S is one float or an array of them. The word "-" is an argument that is not an array. */
static int unpack(Call *call, PyObject *const *args, Py_ssize_t count, const char *form)
{
    memset(call->sizes, -1, sizeof call->sizes);
    Py_ssize_t n = 0;
    for (; *form && n < count; n++, form += *form == ' ') {
        char kind = *form++;
        int written = *form == '!', optional = *form == '?', axes = 0;
        form += written + optional;
        const char *letters = form;
        while (*form > ' ') form++, axes++;
        call->data[n] = NULL;
        if (kind == '-' || (optional && args[n] == Py_None)) continue;
        if (kind == 'S' && PyFloat_Check(args[n])) {
            call->step = PyFloat_AS_DOUBLE(args[n]);
            call->data[n] = &call->step, call->sizes[*letters - 'a'] = 1;
            continue;
        }
        PyArrayObject *array = (PyArrayObject *)args[n];
        int fits = PyArray_Check(args[n]) && PyArray_NDIM(array) == axes
                   && (kind != 'I' ? PyArray_TYPE(array) == NPY_DOUBLE
                                   : PyArray_ISSIGNED(array) && PyArray_ITEMSIZE(array) == 8)
                   && (written ? PyArray_ISCARRAY(array) : PyArray_ISCARRAY_RO(array));
        for (int axis = 0; fits && axis < axes; axis++) {
            i64 *size = call->sizes + (letters[axis] - 'a');
            if (*size < 0) *size = PyArray_DIM(array, axis);
            fits = *size == PyArray_DIM(array, axis);
        }
        if (!fits) {
            PyErr_Format(PyExc_ValueError,
                         "kernel argument %zd is not a C-ordered %s array of the right shape",
                         n + 1, kind != 'I' ? "float64" : "int64");
            return 0;
        }
        call->data[n] = PyArray_DATA(array);
    }
    if (!*form && n == count) return 1;
    PyErr_SetString(PyExc_TypeError, "wrong number of kernel arguments");
    return 0;
}

#define KERNEL(name) static PyObject *name(PyObject *self, PyObject *const *args, Py_ssize_t count)
#define UNPACK(form) \
    Call call;       \
    if (!unpack(&call, args, count, form)) return NULL
#define REQUIRE(condition)                                                \
    if (PyErr_Occurred()) return NULL;                                    \
    if (!(condition)) return PyErr_Format(PyExc_ValueError, "kernel sizes break %s", #condition)
#define SIZE(letter) call.sizes[letter - 'a']
#define ARG(n) call.data[n]
#define BLOCK(n) ((Block){ARG(n), SIZE('u'), SIZE('s'), SIZE('d')})
#define STEPS(n) ((Steps){ARG(n), SIZE('t') > 1})
#define SEPARABLE(n) ((Separable){ARG(n), ARG(n + 1), ARG(n + 3) ? ARG(n + 2) : NULL, ARG(n + 3)})
#define SLABS(n) ((Slabs){ARG(n), ARG(n + 1), ARG(n + 2), ARG(n + 3)})
#define DRAWS(n) ((Draws){ARG(n), ARG(n + 1), ARG(n + 2)})
#define SEPARABLE_FORM " Fud Fud F?ud F?ud"
#define SLABS_FORM " Im I?e Fe Fnb"
#define SLABS_FIT (SIZE('m') == SIZE('n') + 1 && SIZE('b') == 2)
#define DRAWS_FORM " Ius Fus Fs"

KERNEL(uniform)
{
    UNPACK("- In In - - F!tn");
    uint64_t key = PyLong_AsUnsignedLongLong(args[0]);
    i64 third = PyLong_AsLongLong(args[3]), start = PyLong_AsLongLong(args[4]);
    REQUIRE(start >= 0);
    chosen->uniform(key, ARG(1), ARG(2), third, start, SIZE('t'), SIZE('n'), ARG(5));
    Py_RETURN_NONE;
}

KERNEL(mix)
{
    UNPACK("Frsd Fhsd Iv Il Fl F!usd");
    REQUIRE(SIZE('v') == SIZE('u') + 1);
    Rows rows = {ARG(0), ARG(1), SIZE('r')};
    return PyBool_FromLong(chosen->mix(rows, ARG(2), ARG(3), ARG(4), BLOCK(5)));
}

#define SEPARABLE_STEP(name)                               \
    KERNEL(name)                                           \
    {                                                      \
        UNPACK("F!usd St" SEPARABLE_FORM);                 \
        REQUIRE(SIZE('t') == 1 || SIZE('t') == SIZE('s')); \
        chosen->name(BLOCK(0), STEPS(1), SEPARABLE(2));    \
        Py_RETURN_NONE;                                    \
    }
SEPARABLE_STEP(separable_prox)
SEPARABLE_STEP(separable_descend)

KERNEL(separable_value)
{
    UNPACK("Fusd" SEPARABLE_FORM " F!us");
    chosen->separable_value(BLOCK(0), SEPARABLE(1), ARG(5));
    Py_RETURN_NONE;
}

KERNEL(project_balls)
{
    UNPACK("F!usd Ius Fnd Fn");
    chosen->project_balls(BLOCK(0), ARG(1), (Balls){ARG(2), ARG(3)});
    Py_RETURN_NONE;
}

KERNEL(sweep_balls)
{
    UNPACK("F!usd Iv Fnd Fn F!us");
    REQUIRE(SIZE('v') == SIZE('u') + 1);
    if (!chosen->sweep_balls(BLOCK(0), ARG(1), (Balls){ARG(2), ARG(3)}, ARG(4)))
        return PyErr_NoMemory();
    Py_RETURN_NONE;
}

KERNEL(project_slabs)
{
    UNPACK("F!usd Ius" SLABS_FORM);
    REQUIRE(SLABS_FIT);
    chosen->project_slabs(BLOCK(0), ARG(1), SLABS(2));
    Py_RETURN_NONE;
}

KERNEL(sweep_slabs)
{
    UNPACK("F!usd Iv" SLABS_FORM " F!us");
    REQUIRE(SLABS_FIT && SIZE('v') == SIZE('u') + 1);
    chosen->sweep_slabs(BLOCK(0), ARG(1), SLABS(2), ARG(6));
    Py_RETURN_NONE;
}

KERNEL(distances)
{
    UNPACK("Fusd Fvsd F!us");
    REQUIRE(SIZE('v') == 1 || SIZE('v') == SIZE('u'));
    chosen->distances(BLOCK(0), (Block){ARG(1), SIZE('v'), SIZE('s'), SIZE('d')}, ARG(2));
    Py_RETURN_NONE;
}

KERNEL(multiply)
{
    UNPACK("Frd Fnd F!nr");
    chosen->multiply(ARG(0), SIZE('r'), ARG(1), SIZE('n'), SIZE('d'), ARG(2));
    Py_RETURN_NONE;
}

KERNEL(largest_exponents)
{
    UNPACK("Fusd I!s");
    chosen->largest_exponents(BLOCK(0), ARG(1));
    Py_RETURN_NONE;
}

KERNEL(grid_sums)
{
    UNPACK("Fusd Fs I!sd");
    chosen->grid_sums(BLOCK(0), ARG(1), ARG(2));
    Py_RETURN_NONE;
}

KERNEL(ascend_agreement)
{
    UNPACK("Fusd Fs - F!usd F!usd");
    double boost = PyFloat_AsDouble(args[2]);
    REQUIRE(boost >= 1);
    chosen->ascend_agreement(BLOCK(0), ARG(1), boost, ARG(3), ARG(4));
    Py_RETURN_NONE;
}

KERNEL(ascend_slabs)
{
    UNPACK("Fusd" DRAWS_FORM SLABS_FORM " F!ns F!usd F!usd");
    REQUIRE(SLABS_FIT);
    chosen->ascend_slabs(BLOCK(0), DRAWS(1), SLABS(4), ARG(8), ARG(9), ARG(10));
    Py_RETURN_NONE;
}

KERNEL(shift_by_duals)
{
    UNPACK("Fusd" DRAWS_FORM " Ins Fpd F!usd F!usd");
    chosen->shift_by_duals(BLOCK(0), DRAWS(1), (Pool){ARG(4), ARG(5)}, ARG(6), ARG(7));
    Py_RETURN_NONE;
}

KERNEL(ascend_pooled)
{
    UNPACK("Fusd Fusd" DRAWS_FORM " I!ns F!pd I!p - F!usd F!usd");
    i64 vacancies = PyLong_AsLongLong(args[8]);
    REQUIRE(SIZE('u') * SIZE('s') <= vacancies && vacancies <= SIZE('p'));
    return PyLong_FromLongLong(chosen->ascend_pooled(
        BLOCK(0), ARG(1), DRAWS(2), (Pool){ARG(5), ARG(6)}, ARG(7), vacancies, ARG(9), ARG(10)));
}

KERNEL(step_against)
{
    UNPACK("Fusd Fs F!usd");
    chosen->step_against(BLOCK(0), ARG(1), ARG(2));
    Py_RETURN_NONE;
}

/* Fills `tables` with what this processor can run, best first, and returns how many. */
static int usable(const Kernels *tables[3])
{
    int count = 0;
#ifdef HAVE_X86_VARIANTS
    if (__builtin_cpu_supports("avx512f")) tables[count++] = &avx512_kernels;
    if (__builtin_cpu_supports("avx2")) tables[count++] = &avx2_kernels;
#endif
    tables[count++] = &plain_kernels;
    return count;
}

static PyObject *variants(PyObject *self, PyObject *unused)
{
    const Kernels *tables[3];
    int count = usable(tables);
    PyObject *names = PyTuple_New(count);
    for (int n = 0; names && n < count; n++) {
        PyObject *name = PyUnicode_FromString(tables[n]->name);
        if (name) PyTuple_SET_ITEM(names, n, name);
        else Py_CLEAR(names);
    }
    return names;
}

static PyObject *choose(PyObject *self, PyObject *name)
{
    const Kernels *tables[3];
    const char *wanted = PyUnicode_AsUTF8(name);
    if (!wanted) return NULL;
    for (int n = usable(tables); n--;)
        if (!strcmp(wanted, tables[n]->name)) {
            chosen = tables[n];
            Py_RETURN_NONE;
        }
    return PyErr_Format(PyExc_ValueError, "this processor cannot run the %s kernels", wanted);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}

static PyMethodDef methods[] = {
    METHOD(uniform), METHOD(mix), METHOD(separable_prox), METHOD(separable_descend),
    METHOD(separable_value), METHOD(project_balls), METHOD(sweep_balls), METHOD(project_slabs),
    METHOD(sweep_slabs), METHOD(distances), METHOD(multiply), METHOD(largest_exponents),
    METHOD(grid_sums), METHOD(ascend_agreement), METHOD(ascend_slabs), METHOD(shift_by_duals),
    METHOD(ascend_pooled), METHOD(step_against),
    {"variants", variants, METH_NOARGS, "The instruction sets that can run here, best first."},
    {"choose", choose, METH_O, "Use the named instruction set from now on."},
    {NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, methods};

PyMODINIT_FUNC PyInit__compiled(void)
{
    import_array();
    chosen = &plain_kernels;
    return PyModule_Create(&module);
}
