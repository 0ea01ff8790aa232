/* SecondOrderCone. */

ROUTINE int cone_project(const Operator *f, double *x, Steps unused)
{
    i64 last = f->d - 1;
    double length = length_of(x, last);
    if (length <= x[last]) return FINE;
    double rim = larger(0, (length + x[last]) / 2), shrink = length > 0 ? rim / length : 0;
    for (i64 j = 0; j < last; j++) x[j] *= shrink;
    x[last] = rim;
    return FINE;
}

KIND(cone, "", .prox = cone_project)
