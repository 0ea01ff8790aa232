/* AffineSubspace: orthonormal rows, levels. */

ROUTINE int affine_project(const Operator *f, double *x, Steps unused)
{
    Matrix basis = matrix_of(f->part[0]);
    const double *levels = f->part[1];
    WORK(double, lack, basis.padded);
    matrix_times(&basis, x, lack);
    for (i64 r = 0; r < basis.padded; r++) lack[r] = levels[r] - lack[r];
    add_rows(x, lack, &basis);
    return FINE;
}

KIND(affine_subspace, "Od Fn", .prox = affine_project)
