/* Between defer() and flush(), consecutive kernels on the same points are fused into one pass, if
   they come in the order of `Stage`. Any other kernel first runs the pass that is pending. */

typedef enum { EMPTY, AVERAGED, AGREED, ASCENDED, MOVED, PROJECTED } Stage;

static _Thread_local struct {
    DualPass all;
    Stage stage;
    int open, not_finite, held;
    /* A scalar step, which must outlive the call that gave it. */
    double step;
    /* References, `held` of them, that keep the pending kernels' arrays alive. */
    PyObject *arguments[40];
} pending;

/* Returns 0 if it has set a Python error. */
static int run_pending(void)
{
    if (pending.stage == EMPTY) return 1;
    int has_duals = pending.all.agreement.x || pending.all.ascent.x;
    int outcome = has_duals ? chosen->run_dual_pass(&pending.all)
                            : chosen->run_pass(&pending.all.pass);
    pending.not_finite |= outcome == NOT_FINITE;
    pending.stage = EMPTY;
    while (pending.held) Py_DECREF(pending.arguments[--pending.held]);
    return outcome != NO_MEMORY || PyErr_NoMemory();
}

/* The pass to which a kernel adds its stage, or null on an error. */
static Pass *join(Stage stage, Block v, PyObject *const *args, Py_ssize_t count)
{
    Block *last = &pending.all.pass.v;
    if ((pending.stage >= stage || memcmp(last, &v, sizeof v)) && !run_pending()) return NULL;
    if (pending.stage == EMPTY) pending.all = (DualPass){.pass.v = v};
    pending.stage = stage;
    while (count--) pending.arguments[pending.held++] = Py_NewRef(args[count]);
    return &pending.all.pass;
}

static PyObject *flush(PyObject *self, PyObject *unused)
{
    int ran = run_pending(), finite = !pending.not_finite;
    pending.open = pending.not_finite = 0;
    return ran ? PyBool_FromLong(finite) : NULL;
}

static PyObject *defer(PyObject *self, PyObject *unused)
{
    pending.open = 1;
    Py_RETURN_NONE;
}
