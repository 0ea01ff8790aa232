/* Binding operators, and applying each user's own to its points. None in place of an operator
   leaves those points alone. A call returns None, or the number of the first point, counted
   through all users' samples, at which an operator found no answer. */

static PyObject *bind_operator(PyObject *self, PyObject *args)
{
    const char *name;
    Py_ssize_t d;
    PyObject *parts;
    if (!PyArg_ParseTuple(args, "snO!", &name, &d, &PyTuple_Type, &parts)) return NULL;
    const Kind *kind = chosen->kinds;
    while (kind->name && strcmp(kind->name, name)) kind++;
    if (!kind->name) return PyErr_Format(PyExc_ValueError, "no compiled operator %s", name);
    Call one, *call = &one;
    Py_ssize_t count = PyTuple_GET_SIZE(parts);
    if (!unpack(call, &PyTuple_GET_ITEM(parts, 0), count, kind->signature)) return NULL;
    if (count > MOST_PARTS || (SIZE('d') >= 0 && SIZE('d') != d))
        return PyErr_Format(PyExc_ValueError, "%s: misfit sizes", name);
    Bound *bound = PyObject_New(Bound, &bound_type);
    if (!bound) return NULL;
    bound->parts = Py_NewRef(parts);
    bound->operator = (Operator){.kind = kind - chosen->kinds, .d = d};
    bound->panels = strcmp(name, "matrix") ? NULL : call->data[4];
    for (int n = 0; n < count; n++) {
        if (!bound->panels) bound->panels = panels_in(PyTuple_GET_ITEM(parts, n));
        PyArrayObject *array = (PyArrayObject *)PyTuple_GET_ITEM(parts, n);
        bound->operator.part[n] = call->data[n];
        if (PyArray_Check(array) && PyArray_NDIM(array))
            bound->operator.length[n] = PyArray_DIM(array, 0);
    }
    return (PyObject *)bound;
}

/* With `f` and its `kind` set to those of item n of the tuple, runs `work`, which gives a status.
   It returns from the function unless all went well. */
#define APPLY(n, method, place, work)                                                        \
    do {                                                                                     \
        PyObject *item = PyTuple_GET_ITEM(args[0], n);                                       \
        if (item == Py_None) break;                                                          \
        const Operator *f = operator_in(item);                                               \
        const Kind *kind = f ? chosen->kinds + f->kind : NULL;                               \
        if (!f || f->d != d || !kind->method)                                                \
            return PyErr_Format(PyExc_ValueError, "an operator is not bound for this call"); \
        int status = (work);                                                                 \
        if (status == NO_MEMORY) return PyErr_NoMemory();                                    \
        if (status != FINE) return PyLong_FromLongLong(place);                               \
    } while (0)

/* A kernel whose first two arguments are the operators and the points. Its body runs once for
   each point, with that point at `x`. */
#define FOR_EACH_POINT(name, signature, sizes_fit, ...)         \
    BEGIN(name, signature, sizes_fit)                           \
        if (!run_pending()) return NULL;                        \
        const i64 d = SIZE('d'), samples = SIZE('s');           \
        for (i64 user = 0, place = 0; user < SIZE('u'); user++) \
            for (i64 s = 0; s < samples; s++, place++) {        \
                double *x = (double *)ARG(1) + place * d;       \
                __VA_ARGS__;                                    \
            }                                                   \
        Py_RETURN_NONE;                                         \
    }

/* The steps are a number, or an array (users or 1, samples or 1, d or 1). */
#define STEPS_FIT                                                                          \
    (!ARG(2) || ((SIZE('a') == 1 || SIZE('a') == SIZE('u'))                                \
                 && (SIZE('b') == 1 || SIZE('b') == SIZE('s'))                             \
                 && (SIZE('c') == 1 || SIZE('c') == SIZE('d'))))

static Steps steps_at(const Call *call, i64 user, i64 sample)
{
    if (!ARG(2)) return (Steps){&call->number};
    i64 row = (SIZE('a') > 1 ? user : 0) * SIZE('b') + (SIZE('b') > 1 ? sample : 0);
    return (Steps){(double *)ARG(2) + row * SIZE('c'), SIZE('c') > 1};
}

static int descend_at(const Operator *f, double *x, Steps step, double *subgradient)
{
    int status = chosen->kinds[f->kind].slope(f, x, (Batch){0}, subgradient);
    for (i64 j = 0; j < f->d; j++) x[j] -= step.values[j * step.stride] * subgradient[j];
    return status;
}

/* Projects x, and adds how far it moved to `travelled`. */
static int travel(const Operator *f, double *x, double *before, double *travelled)
{
    memcpy(before, x, f->d * sizeof *x);
    int status = chosen->kinds[f->kind].prox(f, x, (Steps){0});
    double distance;
    chosen->distances((Block){x, 1, 1, f->d}, (Block){before, 1, 1, f->d}, &distance);
    *travelled += distance;
    return status;
}

FOR_EACH_POINT(each_value, "Tu Fusd F!us", 1,
    APPLY(user, value, place, kind->value(f, x, (double *)ARG(2) + place)))

/* Those of the next user in that direction that works. */
static const double *upcoming_panels(PyObject *operators, const npy_bool *works, i64 user,
                                     int direction)
{
    for (user += direction; 0 <= user && user < PyTuple_GET_SIZE(operators); user += direction)
        if (!works || works[user]) return panels_in(PyTuple_GET_ITEM(operators, user));
    return NULL;
}

static PyObject *slopes_in_turn(PyObject *const *args, const Call *call, int direction)
{
    const i64 users = SIZE('u'), samples = SIZE('s'), d = SIZE('d');
    const npy_bool *works = ARG(4);
    for (i64 user = direction > 0 ? 0 : users - 1; 0 <= user && user < users; user += direction) {
        if (works && !works[user]) {
            memset((double *)ARG(3) + user * samples * d, 0, samples * d * sizeof(double));
            continue;
        }
        for (i64 s = 0, place = user * samples; s < samples; s++, place++) {
            const double *x = (double *)ARG(1) + place * d;
            Batch batch = {ARG(2) ? (double *)ARG(2) + place * SIZE('b') : NULL, SIZE('b')};
            if (s == samples - 1) batch.upcoming = upcoming_panels(args[0], works, user, direction);
            APPLY(user, slope, place, kind->slope(f, x, batch, (double *)ARG(3) + place * d));
        }
    }
    Py_RETURN_NONE;
}

/* The last argument, if given, says which users work; the others get a slope of 0.

   Every other call goes through the users backwards, to begin with the data that the call before
   has left in the cache. After a failure it goes forwards, to name the first point that fails. */
BEGIN(each_slope, "Tu Fusd F?usb F!usd B?u", 1)
    static _Thread_local int direction = 1;
    if (!run_pending()) return NULL;
    PyObject *failed = slopes_in_turn(args, call, direction = -direction);
    if (!failed || failed == Py_None) return failed;
    Py_DECREF(failed);
    return slopes_in_turn(args, call, 1);
}

FOR_EACH_POINT(each_prox, "Tu F!usd Nabc", STEPS_FIT,
    APPLY(user, prox, place, kind->prox(f, x, steps_at(call, user, s))))

FOR_EACH_POINT(each_descend, "Tu F!usd Nabc F!d", STEPS_FIT,
    APPLY(user, slope, place, descend_at(f, x, steps_at(call, user, s), ARG(3))))

FOR_EACH_POINT(project_drawn, "Tn F!usd Ius", 1,
    i64 drawn = ((i64 *)ARG(2))[place];
    if (drawn >= 0) APPLY(drawn, prox, place, kind->prox(f, x, (Steps){0})))

FOR_EACH_POINT(sweep_each, "Tn F!usd Iv F!us F!d", STARTS_FIT,
    const i64 *starts = ARG(2);
    for (i64 n = starts[user]; n < starts[user + 1]; n++)
        APPLY(n, prox, place, travel(f, x, ARG(4), (double *)ARG(3) + place)))
