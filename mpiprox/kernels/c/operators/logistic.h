/* Logistic: rows, labels. */

/* 1 / (1 + e^t) to within a few ulps, for |t| <= 700. Unlike one through the C library it runs on
   whole vectors, and has the same bits on every processor. */
INLINE double doubt_at(double t)
{
    Fraction e = exp_fraction(t);
    return e.below / (e.below + e.above);
}

INLINE double logistic_derivative(const Operator *f, i64 row, double level)
{
    double label = ((const double *)f->part[1])[row];
    return -label * doubt_at(clipped(label * level, -700, 700));
}

INLINE double logistic_loss(const Operator *f, i64 row, double level)
{
    double margin = ((const double *)f->part[1])[row] * level;
    return larger(0, -margin) + log1p(exp(-fabs(margin)));
}

ROUTINE int logistic_value(const Operator *f, const double *x, double *value)
{
    return rows_value(f, x, value, logistic_loss);
}

ROUTINE int logistic_slope(const Operator *f, const double *x, Batch batch, double *slope)
{
    return rows_slope(f, x, batch, slope, logistic_derivative);
}

INLINE double logistic_curvature(const Operator *f, i64 row, double derivative)
{
    return fabs(derivative) * (1 - fabs(derivative));
}

ROUTINE int logistic_prox(const Operator *f, double *x, Steps step)
{
    return newton_prox(f, x, step, logistic_derivative, logistic_curvature, /* steepest */ 1,
                       /* has_sharp_bends */ 0);
}

ROW_SLOPE(logistic_row_slope, logistic_derivative)

KIND(logistic, "Od Fn", logistic_value, logistic_slope, logistic_prox,
     .row_slopes = logistic_row_slope, .add_row = add_scalar_row)
