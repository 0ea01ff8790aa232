/* Huber: delta, centre. */

ROUTINE int huber_value(const Operator *f, const double *x, double *value)
{
    const double delta = NUMBER(f, 0), *centre = f->part[1];
    *value = 0;
    for (i64 j = 0; j < f->d; j++) {
        double gap = x[j] - centre[j], slope = clipped(gap, -delta, delta);
        *value += slope * (gap - slope / 2);
    }
    return FINE;
}

ROUTINE int huber_slope(const Operator *f, const double *x, Batch unused, double *restrict slope)
{
    const double delta = NUMBER(f, 0), *centre = f->part[1];
    for (i64 j = 0; j < f->d; j++) slope[j] = clipped(x[j] - centre[j], -delta, delta);
    return FINE;
}

ROUTINE int huber_prox(const Operator *f, double *restrict x, Steps step)
{
    const double delta = NUMBER(f, 0), *centre = f->part[1];
    for (i64 j = 0; j < f->d; j++) {
        double alpha = STEP_AT(step, j);
        x[j] -= alpha * clipped((x[j] - centre[j]) / (1 + alpha), -delta, delta);
    }
    return FINE;
}

KIND(huber, "F Fd", huber_value, huber_slope, huber_prox)
