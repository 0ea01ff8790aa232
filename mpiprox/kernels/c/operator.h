/* What the files in operators/ share. Each of them computes, at one point, what the NumPy methods
   of its Python class define. The class's `_bind` hands over the parts that the signature lists. */

#define MOST_KINDS 64
static Kind kinds[MOST_KINDS];

/* Adds a kind to the table as the module loads: its name, the signature of its parts (see
   arguments.h), and those of .value, .slope and .prox that it has. A set's prox projects. */
#define KIND(name, signature, ...)                                    \
    enum { name##_number = __COUNTER__ };                             \
    _Static_assert(name##_number < MOST_KINDS - 1, "too many");       \
    __attribute__((constructor)) static void add_##name##_kind(void)  \
    {                                                                 \
        kinds[name##_number] = (Kind){#name, signature, __VA_ARGS__}; \
    }

#define NUMBER(f, n) (*(const double *)(f)->part[n])
#define STEP_AT(step, j) ((step).values[(j) * (step).stride])

#define TRY(call)                             \
    do {                                      \
        int status_ = (call);                 \
        if (status_ != FINE) return status_;  \
    } while (0)

/* GCC cannot tell that d is at least 1, and so that the loops below fill their work arrays. */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

/* Declares `name`, an array of `count` values that lasts to the end of the scope. */
#define WORK(type, name, count)                                                   \
    type name##_stack[256] __attribute__((aligned(64))), *name = name##_stack;    \
    __attribute__((cleanup(release))) void *name##_heap = NULL;                   \
    if ((count) > 256 && !(name = name##_heap = malloc((count) * sizeof(type))))  \
        return NO_MEMORY

static inline void release(void **memory)
{
    if (*memory) free(*memory);
}

/* For operators that are made of others. */
INLINE int value_of(const Operator *f, const double *x, double *value)
{
    return kinds[f->kind].value(f, x, value);
}

INLINE int slope_of(const Operator *f, const double *x, Batch batch, double *slope)
{
    return kinds[f->kind].slope(f, x, batch, slope);
}

INLINE int prox_of(const Operator *f, double *x, Steps step)
{
    return kinds[f->kind].prox(f, x, step);
}

/* A NaN in x survives. */
INLINE double clipped(double x, double low, double high) { return smaller(high, larger(low, x)); }

INLINE double length_of(const double *x, i64 d) { return sqrt(dot(x, x, d)); }

INLINE void add_multiple(double *restrict x, double multiple, const double *y, i64 d)
{
    for (i64 j = 0; j < d; j++) x[j] += multiple * y[j];
}
