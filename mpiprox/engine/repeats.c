/* Ends the process if a signal is repeated and the process then does not stop by itself.
 *
 * A handler in Python cannot do that: it does not run while a call into compiled code lasts.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

static struct sigaction pythons[NSIG];
static timer_t timers[NSIG];
/* A forked process inherits no timers. */
static pid_t timer_owner[NSIG];
static volatile sig_atomic_t is_armed;
static volatile double first_seen;
static double same_request_seconds;
static time_t grace_seconds;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void handle(int number, siginfo_t *origin, void *context) {
    (void)context;
    int saved_errno = errno;
    if (origin->si_code == SI_TIMER && is_armed) {
        static const char words[] = "mpiprox: ended by a repeated signal, with no new checkpoint\n";
        (void)!write(STDERR_FILENO, words, sizeof words - 1);
        signal(number, SIG_DFL);
        raise(number);
        return;
    }
    if (first_seen == 0) {
        first_seen = now();
    } else if (!is_armed && now() - first_seen > same_request_seconds) {
        struct itimerspec once = {.it_value.tv_sec = grace_seconds};
        is_armed = 1;
        timer_settime(timers[number], 0, &once, NULL);
    }
    pythons[number].sa_handler(number);
    errno = saved_errno;
}

/* watch(number, same_request_seconds, grace_seconds), just after Python's handler was set. */
static PyObject *watch(PyObject *module, PyObject *arguments) {
    (void)module;
    int number, grace;
    if (!PyArg_ParseTuple(arguments, "idi", &number, &same_request_seconds, &grace)) return NULL;
    grace_seconds = grace;
    if (timer_owner[number] != getpid()) {
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = number};
        if (timer_create(CLOCK_MONOTONIC, &event, &timers[number])) Py_RETURN_FALSE;
        timer_owner[number] = getpid();
    }
    sigaction(number, NULL, &pythons[number]);
    struct sigaction ours = pythons[number];
    ours.sa_sigaction = handle;
    ours.sa_flags |= SA_SIGINFO;
    sigaction(number, &ours, NULL);
    Py_RETURN_TRUE;
}

/* Forget the signals so far, and call off the end. */
static PyObject *forget(PyObject *module, PyObject *nothing) {
    (void)module, (void)nothing;
    const struct itimerspec never = {0};
    for (int number = 1; number < NSIG; number++) {
        if (timer_owner[number] == getpid()) timer_settime(timers[number], 0, &never, NULL);
    }
    first_seen = 0;
    is_armed = 0;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"watch", watch, METH_VARARGS, NULL},
    {"forget", forget, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_repeats", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__repeats(void) { return PyModule_Create(&definition); }
