/* Cones: rows, offset, and the starts, kinds and powers of the cones, of which none is
   semidefinite. */

/* As in cone_product.py. */
#define CONE_ROUNDING (64 * DBL_EPSILON)
#define PROVING_SHARE sqrt(1000 * CONE_ROUNDING)

ROUTINE int cone_rows_project(const Operator *f, double *x, Steps unused)
{
    const Matrix a = matrix_of(f->part[0]);
    const double *offset = f->part[1];
    const Cones cones = {f->part[2], f->part[3], f->part[4], f->length[3]};
    WORK(double, levels, a.rows);
    WORK(double, residual, a.rows);
    for (i64 r = 0; r < a.rows; r++) residual[r] = levels[r] = level_at(&a, r, x) + offset[r];
    project_cones(residual, cones);
    for (i64 r = 0; r < a.rows; r++) residual[r] = levels[r] - residual[r];
    double doubt = 0;
    for (i64 n = 0; n < cones.count; n++) {
        i64 start = cones.starts[n], size = cones.starts[n + 1] - start;
        double length = length_of(levels + start, size);
        if (length_of(residual + start, size) <= CONE_ROUNDING * length)
            memset(residual + start, 0, size * sizeof *residual);
        else
            doubt = hypot(doubt, PROVING_SHARE * length);
    }
    double excess = dot(residual, residual, a.rows);
    if (excess == 0) return FINE;
    WORK(double, normal, f->d);
    memset(normal, 0, f->d * sizeof *normal);
    add_rows(normal, residual, &a);
    double squared = dot(normal, normal, f->d);
    if (squared == 0) return excess > doubt * doubt ? UNSOLVED : FINE;
    add_multiple(x, -excess / squared, normal, f->d);
    return FINE;
}

KIND(cone_rows, "Od Fr Im In Fn", .prox = cone_rows_project)
