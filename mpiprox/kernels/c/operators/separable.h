/* Separable: a, b, linear, square, constant. It goes through the routines for whole tables, so
   that a user has the same bits whether or not the others of its tile are separable too. */

INLINE Pass pass_on_point(const Operator *f, const double *x)
{
    Separable own = {f->part[0], f->part[1], f->part[2], f->part[3]};
    return (Pass){.v = {(double *)x, 1, 1, f->d}, .move = PROX, .f = own};
}

ROUTINE int separable_at_point(const Operator *f, const double *x, double *value)
{
    Pass pass = pass_on_point(f, x);
    separable_value(pass.v, pass.f, value);
    *value += NUMBER(f, 4);
    return FINE;
}

ROUTINE int separable_slope(const Operator *f, const double *x, Batch unused,
                            double *restrict slope)
{
    Pass pass = pass_on_point(f, x);
    const double *a = pass.f.a, *b = pass.f.b, *linear = pass.f.linear, *square = pass.f.square;
    Formula formula = formula_for(&pass, 0);
    if (formula == SHIFT)
        memcpy(slope, linear, f->d * sizeof *slope);
    else if (formula == SOFT_L1)
        for (i64 j = 0; j < f->d; j++) slope[j] = SIGNED_double(a[j], x[j] - b[j]);
    else
        for (i64 j = 0; j < f->d; j++)
            slope[j] = SIGNED_double(a[j], x[j] - b[j]) + (linear[j] + square[j] * x[j]);
    return FINE;
}

ROUTINE int separable_prox(const Operator *f, double *x, Steps step)
{
    Pass pass = pass_on_point(f, x);
    if (!step.stride) {
        WORK(double, scratch, f->d);
        Lane lane = {.out = x, .scratch = scratch};
        pass.step = step;
        move_user(from_itself(&lane), formula_for(&pass, 0), &pass, &lane);
        return FINE;
    }
    for (i64 j = 0; j < f->d; j++) {
        double alpha = step.values[j], threshold = alpha * pass.f.a[j];
        if (pass.f.linear) {
            double shrink = 1 / (1 + alpha * pass.f.square[j]);
            x[j] = (x[j] - alpha * pass.f.linear[j]) * shrink;
            threshold *= shrink;
        }
        x[j] = TOWARDS(double, pass.f.b[j], x[j], threshold);
    }
    return FINE;
}

KIND(separable, "Fd Fd F?d F?d F", separable_at_point, separable_slope, separable_prox)
