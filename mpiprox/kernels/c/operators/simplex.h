/* Simplex: total.  L1Ball: radius, centre. */

/* The t at which the parts of x above t add up to `total`. Each pass drops the entries that the
   last level has drowned, until none is left to drop (Michelot, 1986). */
INLINE double water_level(const double *x, i64 d, double total)
{
#define IS_ABOVE(T, j) SIGNED_##T((T){0} + 1, MAX_##T(AT_##T(x, j) - level, (T){0}))
#define IF_ABOVE(T, j) (IS_ABOVE(T, j) * AT_##T(x, j))
    double count = d, level = (total_of(x, d) - total) / count;
    for (;;) {
        double above = SUM(IS_ABOVE, NOTHING);
        if (!(above > 0 && above < count)) return level;
        level = (SUM(IF_ABOVE, NOTHING) - total) / above;
        count = above;
    }
}

ROUTINE int simplex_project(const Operator *f, double *x, Steps unused)
{
    double level = water_level(x, f->d, NUMBER(f, 0));
    for (i64 j = 0; j < f->d; j++) x[j] = larger(0, x[j] - level);
    return FINE;
}

ROUTINE int l1_ball_project(const Operator *f, double *restrict x, Steps unused)
{
    const double radius = NUMBER(f, 0), *centre = f->part[1];
    WORK(double, sizes, f->d);
    for (i64 j = 0; j < f->d; j++) sizes[j] = fabs(x[j] - centre[j]);
    if (total_of(sizes, f->d) <= radius) return FINE;
    double level = water_level(sizes, f->d, radius);
    for (i64 j = 0; j < f->d; j++) x[j] -= clipped(x[j] - centre[j], -level, level);
    return FINE;
}

KIND(simplex, "F", .prox = simplex_project)
KIND(l1_ball, "F Fd", .prox = l1_ball_project)
