/* Box: lower, upper. */

ROUTINE int box_project(const Operator *f, double *restrict x, Steps unused)
{
    const double *lower = f->part[0], *upper = f->part[1];
    for (i64 j = 0; j < f->d; j++) x[j] = clipped(x[j], lower[j], upper[j]);
    return FINE;
}

KIND(box, "Fd Fd", .prox = box_project)
