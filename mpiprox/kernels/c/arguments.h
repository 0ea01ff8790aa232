/* A kernel call's arguments, with their types and shapes checked. */

/* Each argument's data, the size bound to each letter (or -1), and the one scalar argument. */
typedef struct { void *data[13]; i64 sizes[26]; double number; } Call;

#define SIZE(letter) call->sizes[letter - 'a']

/* Binds the letter to this size at its first use, and compares with it afterwards. */
static int agrees(Call *call, char letter, i64 size)
{
    if (SIZE(letter) < 0) SIZE(letter) = size;
    return SIZE(letter) == size;
}

static int has_type(PyArrayObject *array, char kind)
{
    if (kind == 'I' || kind == 'J')
        return PyArray_ISSIGNED(array) && PyArray_ITEMSIZE(array) == (kind == 'I' ? 8 : 4);
    return PyArray_TYPE(array) == (kind == 'B' ? NPY_BOOL : NPY_DOUBLE);
}

static int fits(Call *call, PyObject *object, char kind, char flag, const char *letters, int axes)
{
    PyArrayObject *array = (PyArrayObject *)object;
    if (!PyArray_Check(object) || PyArray_NDIM(array) != axes || !has_type(array, kind)) return 0;
    if (!(flag == '!' ? PyArray_ISCARRAY(array) : PyArray_ISCARRAY_RO(array))) return 0;
    for (int axis = 0; axis < axes; axis++)
        if (!agrees(call, letters[axis], PyArray_DIM(array, axis))) return 0;
    return 1;
}

/* Checks the arguments against a signature, which has a word for each. A word has three parts:

     type   F, I, J, B: an array of float64, int64, int32 or bool. N: a float64 array, or one
            number, which goes to `number`. O: an operator. T: a tuple. -: anything.
     flag   ! if it is written to, ? if it may be None, or nothing.
     axes   a letter for each. Axes with the same letter must be equally long. An operator's one
            axis is the length of its points.

   So "Fusd F!us" is an input (users, samples, d) and an output (users, samples).
   Returns 0 if it has set a Python error. */
static int unpack(Call *call, PyObject *const *args, Py_ssize_t count, const char *signature)
{
    memset(call->sizes, -1, sizeof call->sizes);
    int n = 0;
    for (; *signature && n < count; n++, signature += *signature == ' ') {
        char kind = *signature++;
        char flag = *signature == '!' || *signature == '?' ? *signature++ : 0;
        const char *letters = signature;
        while (*signature > ' ') signature++;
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
        } else if (fits(call, args[n], kind, flag, letters, signature - letters)) {
            call->data[n] = PyArray_DATA((PyArrayObject *)args[n]);
        } else {
            PyErr_Format(PyExc_ValueError,
                         "kernel argument %d is not a C-ordered %s array of the right shape", n + 1,
                         kind == 'I' ? "int64" : kind == 'J' ? "int32"
                         : kind == 'B' ? "bool" : "float64");
            return 0;
        }
    }
    if (!*signature && n == count) return 1;
    PyErr_SetString(PyExc_TypeError, "wrong number of kernel arguments");
    return 0;
}
