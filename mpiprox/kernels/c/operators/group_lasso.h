/* GroupLasso: weights, starts, members. Group g has members[starts[g]] to members[starts[g + 1]]. */

INLINE double group_length(const Operator *f, i64 g, const double *x)
{
    const i64 *starts = f->part[1], *members = f->part[2];
    double squared = 0;
    for (i64 e = starts[g]; e < starts[g + 1]; e++) squared += x[members[e]] * x[members[e]];
    return sqrt(squared);
}

INLINE void scale_group(const Operator *f, i64 g, double factor, const double *x, double *out)
{
    const i64 *starts = f->part[1], *members = f->part[2];
    for (i64 e = starts[g]; e < starts[g + 1]; e++) out[members[e]] = factor * x[members[e]];
}

ROUTINE int groups_value(const Operator *f, const double *x, double *value)
{
    const double *weights = f->part[0];
    *value = 0;
    for (i64 g = 0; g < f->length[0]; g++) *value += weights[g] * group_length(f, g, x);
    return FINE;
}

ROUTINE int groups_slope(const Operator *f, const double *x, Batch unused, double *slope)
{
    const double *weights = f->part[0];
    memset(slope, 0, f->d * sizeof *slope);
    for (i64 g = 0; g < f->length[0]; g++) {
        double length = group_length(f, g, x);
        scale_group(f, g, length > 0 ? weights[g] / length : 0, x, slope);
    }
    return FINE;
}

ROUTINE int groups_prox(const Operator *f, double *x, Steps step)
{
    const double *weights = f->part[0];
    for (i64 g = 0; g < f->length[0]; g++) {
        double length = group_length(f, g, x), left = length - *step.values * weights[g];
        scale_group(f, g, left > 0 ? left / length : 0, x, x);
    }
    return FINE;
}

KIND(group_lasso, "Fg Ih Ie", groups_value, groups_slope, groups_prox)
