/* TotalVariation: weight. */

ROUTINE int variation_value(const Operator *f, const double *x, double *value)
{
    const double *y = x + 1;
    const i64 d = f->d - 1;
#define JUMP(T, j) ABS_##T(GAP(T, j))
    *value = NUMBER(f, 0) * SUM(JUMP, NOTHING);
    return FINE;
}

ROUTINE int variation_slope(const Operator *f, const double *x, Batch unused, double *slope)
{
    double weight = NUMBER(f, 0), before = 0;
    for (i64 j = 0; j < f->d; j++) {
        double after = j + 1 < f->d ? SIGNED_double(weight, x[j + 1] - x[j]) : 0;
        slope[j] = before - after;
        before = after;
    }
    return FINE;
}

/* Going right past `at`, the derivative gains this slope and this intercept. */
typedef struct { double at, slope, intercept; } Knot;

/* Drops the knots from `*first` on that lie left of where the derivative reaches `level`. */
INLINE Knot rising_to(double level, double intercept, Knot **first, const Knot *end)
{
    double slope = 1;
    for (; *first < end && slope * (*first)->at + intercept < level; ++*first) {
        slope += (*first)->slope;
        intercept += (*first)->intercept;
    }
    return (Knot){(level - intercept) / slope, slope, intercept - level};
}

ROUTINE int variation_prox(const Operator *f, double *x, Steps step)
{
    const i64 last = f->d - 1;
    double bound = *step.values * NUMBER(f, 0), edge = 0;
    WORK(Knot, knots, 2 * f->d);
    WORK(double, highs, f->d);
    /* Each coordinate adds one knot at either end. x[j] makes way for its lower limit. */
    Knot *first = knots + f->d, *end = first;
    for (i64 j = 0; j < last; j++) {
        Knot left = rising_to(-bound, -edge - x[j], &first, end);
        *--first = left;
        double slope = 1, intercept = edge - x[j];
        for (; end - first > 1 && slope * end[-1].at + intercept > bound; end--) {
            slope -= end[-1].slope;
            intercept -= end[-1].intercept;
        }
        x[j] = left.at;
        highs[j] = (bound - intercept) / slope;
        *end++ = (Knot){highs[j], -slope, bound - intercept};
        edge = bound;
    }
    x[last] = rising_to(0, -edge - x[last], &first, end).at;
    for (i64 j = last - 1; j >= 0; j--) x[j] = clipped(x[j + 1], x[j], highs[j]);
    return FINE;
}

KIND(total_variation, "F", variation_value, variation_slope, variation_prox)
