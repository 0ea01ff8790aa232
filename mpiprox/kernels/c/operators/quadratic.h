/* Quadratic: matrix, linear. For its prox: eigenvectors as rows, linear, eigenvalues. */

ROUTINE int quadratic_value(const Operator *f, const double *x, double *value)
{
    Matrix hessian = matrix_of(f->part[0]);
    WORK(double, curved, hessian.padded);
    matrix_times(&hessian, x, curved);
    *value = dot(x, curved, f->d) / 2 + dot(x, f->part[1], f->d);
    return FINE;
}

ROUTINE int quadratic_slope(const Operator *f, const double *x, Batch unused,
                            double *restrict slope)
{
    Matrix hessian = matrix_of(f->part[0]);
    const double *linear = f->part[1];
    WORK(double, curved, hessian.padded);
    matrix_times(&hessian, x, curved);
    for (i64 j = 0; j < f->d; j++) slope[j] = curved[j] + linear[j];
    return FINE;
}

ROUTINE int quadratic_prox(const Operator *f, double *x, Steps step)
{
    Matrix axes = matrix_of(f->part[0]);
    const double alpha = *step.values, *curvatures = f->part[2];
    WORK(double, along, axes.padded);
    add_multiple(x, -alpha, f->part[1], f->d);
    matrix_times(&axes, x, along);
    for (i64 r = 0; r < axes.padded; r++) along[r] /= 1 + alpha * curvatures[r];
    memset(x, 0, f->d * sizeof *x);
    add_rows(x, along, &axes);
    return FINE;
}

KIND(quadratic, "Od Fd", quadratic_value, quadratic_slope)
KIND(factored_quadratic, "Od Fd Fn", .prox = quadratic_prox)
