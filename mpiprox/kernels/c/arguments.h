/* A kernel call's arguments, with their types and shapes checked. */

typedef struct { void *data[13]; i64 sizes[26]; double number; } Call;

#define SIZE(letter) call->sizes[letter - 'a']

static int agrees(Call *call, char letter, i64 size)
{
    if (SIZE(letter) < 0) SIZE(letter) = size;
    return SIZE(letter) == size;
}

static int fits(Call *call, PyObject *object, char kind, char flag, const char *letters, int axes)
{
    PyArrayObject *array = (PyArrayObject *)object;
    if (!PyArray_Check(object) || PyArray_NDIM(array) != axes) return 0;
    if (kind == 'I' ? !PyArray_ISSIGNED(array) || PyArray_ITEMSIZE(array) != 8
                    : PyArray_TYPE(array) != NPY_DOUBLE)
        return 0;
    if (!(flag == '!' ? PyArray_ISCARRAY(array) : PyArray_ISCARRAY_RO(array))) return 0;
    for (int axis = 0; axis < axes; axis++)
        if (!agrees(call, letters[axis], PyArray_DIM(array, axis))) return 0;
    return 1;
}

/* `form` has a word for each argument. It starts with F or I for an array of float64 or int64,
   N for such an array or one number (which goes to `number`), O for an operator, T for a tuple,
   or - for anything. Then comes ! if it is written to, or ? if it may be None. Then a letter for
   each axis: axes with one letter must agree. An operator's one axis is that of its points. */
static int unpack(Call *call, PyObject *const *args, Py_ssize_t count, const char *form)
{
    memset(call->sizes, -1, sizeof call->sizes);
    int n = 0;
    for (; *form && n < count; n++, form += *form == ' ') {
        char kind = *form++, flag = *form == '!' || *form == '?' ? *form++ : 0;
        const char *letters = form;
        while (*form > ' ') form++;
        call->data[n] = NULL;
        if (kind == '-' || (flag == '?' && args[n] == Py_None)) continue;
        if (kind == 'N' && !PyArray_Check(args[n])) {
            if ((call->number = PyFloat_AsDouble(args[n])) == -1 && PyErr_Occurred()) return 0;
        } else if (kind == 'O' || kind == 'T') {
            const Operator *operator = call->data[n] = (void *)operator_in(args[n]);
            i64 size = kind == 'O' ? (operator ? operator->d : -1)
                                   : (PyTuple_Check(args[n]) ? PyTuple_GET_SIZE(args[n]) : -1);
            if (size < 0 || !agrees(call, *letters, size)) {
                PyErr_Format(PyExc_ValueError, "kernel argument %d has misfit operators", n + 1);
                return 0;
            }
        } else if (fits(call, args[n], kind, flag, letters, form - letters)) {
            call->data[n] = PyArray_DATA((PyArrayObject *)args[n]);
        } else {
            PyErr_Format(PyExc_ValueError,
                         "kernel argument %d is not a C-ordered %s array of the right shape", n + 1,
                         kind == 'I' ? "int64" : "float64");
            return 0;
        }
    }
    if (!*form && n == count) return 1;
    PyErr_SetString(PyExc_TypeError, "wrong number of kernel arguments");
    return 0;
}
