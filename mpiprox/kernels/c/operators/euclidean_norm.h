/* EuclideanNorm: weight, centre. */

ROUTINE int norm_value(const Operator *f, const double *x, double *value)
{
    *value = NUMBER(f, 0) * sqrt(squared_distance(x, f->part[1], f->d));
    return FINE;
}

ROUTINE int norm_slope(const Operator *f, const double *x, Batch unused, double *restrict slope)
{
    const double *centre = f->part[1];
    double length = sqrt(squared_distance(x, centre, f->d));
    double scale = length > 0 ? NUMBER(f, 0) / length : 0;
    for (i64 j = 0; j < f->d; j++) slope[j] = scale * (x[j] - centre[j]);
    return FINE;
}

ROUTINE int norm_prox(const Operator *f, double *x, Steps step)
{
    const double *centre = f->part[1];
    double length = sqrt(squared_distance(x, centre, f->d));
    double left = length - *step.values * NUMBER(f, 0);
    pull_towards(x, centre, left > 0 ? left / length : 0, f->d);
    return FINE;
}

KIND(euclidean_norm, "F Fd", norm_value, norm_slope, norm_prox)
