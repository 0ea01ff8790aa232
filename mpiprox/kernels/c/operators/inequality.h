/* Inequality: g for its value, g for its slope, level. */

ROUTINE int inequality_project(const Operator *f, double *x, Steps unused)
{
    double value;
    TRY(value_of(f->part[0], x, &value));
    double excess = value - NUMBER(f, 2);
    if (excess <= 0) return FINE;
    WORK(double, slope, f->d);
    TRY(slope_of(f->part[1], x, (Batch){0}, slope));
    double squared = dot(slope, slope, f->d);
    if (squared == 0) return UNSOLVED;
    add_multiple(x, -excess / squared, slope, f->d);
    return FINE;
}

KIND(inequality, "Od Od F", .prox = inequality_project)
