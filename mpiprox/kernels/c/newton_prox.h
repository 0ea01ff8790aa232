/* The prox of a smooth loss over rows, as in smooth_loss.py. */

/* The prox solves y - x + step slope(y) = 0 by damped Newton steps, in the coordinates of
   `stretch_for`. There the Hessian is I + B'B, where B has the rows, weighted and stretched. */
typedef struct {
    const Operator *f;
    Matrix a;
    const double *x, *stretch, *lengths;
    /* Each row's derivative at the point of the latest residual. */
    double *derivatives;
    /* B if it is wide and else B', with `side` rows of `width` numbers; and the Cholesky factor of
       I + root root', with the inverse of its diagonal. */
    double *root, *factor;
    i64 side, width;
} Newton;

/* Fills `residual`, and returns its length. */
INLINE double residual_at(const Newton *n, const double *y, double *restrict residual,
                          OfRow derivative)
{
    const Operator own = *n->f;
    double *restrict derivatives = n->derivatives;
    matrix_times(&n->a, y, derivatives);
    for (i64 r = 0; r < n->a.padded; r++) derivatives[r] = derivative(&own, r, derivatives[r]);
    memset(residual, 0, own.d * sizeof *residual);
    add_rows(residual, derivatives, &n->a);
    for (i64 j = 0; j < own.d; j++)
        residual[j] = (y[j] - n->x[j]) / n->stretch[j] + n->stretch[j] * residual[j];
    return length_of(residual, own.d);
}

/* How long the residual at y may be from the rounding of the rows' levels alone. */
ROUTINE double rounding_at(const Newton *n, const double *y, OfRow curvature)
{
    const i64 d = n->a.d;
    double total = 0;
    for (i64 r = 0; r < n->a.rows; r++) {
        const double *row = n->a.full + r * d;
#define TERM_SIZE(T, j) ABS_##T(AT_##T(row, j) * AT_##T(y, j))
        total += curvature(n->f, r, n->derivatives[r]) * n->lengths[r] * SUM(TERM_SIZE, NOTHING);
    }
    return DBL_EPSILON * total;
}

ROUTINE int factorise_hessian(const Newton *n, OfRow curvature)
{
    const i64 d = n->a.d, side = n->side, width = n->width, is_wide = side < d;
    for (i64 r = 0; r < n->a.rows; r++) {
        double weight = sqrt(curvature(n->f, r, n->derivatives[r]));
        for (i64 j = 0; j < d; j++)
            n->root[is_wide ? r * d + j : j * width + r] =
                weight * n->a.full[r * d + j] * n->stretch[j];
    }
    for (i64 i = 0; i < side; i++) {
        double *pivot_row = n->factor + i * side;
        for (i64 k = i; k < side; k++) {
            double *row = n->factor + k * side;
            row[i] = dot(n->root + i * width, n->root + k * width, width) - dot(row, pivot_row, i);
            row[i] = k == i ? 1 / sqrt(1 + row[i]) : row[i] * pivot_row[i];
        }
        if (!isfinite(pivot_row[i])) return UNSOLVED;
    }
    return FINE;
}

/* b becomes (I + root root')^-1 b. */
INLINE void solve_factored(const Newton *n, double *b)
{
    const i64 side = n->side;
    for (i64 i = 0; i < side; i++)
        b[i] = (b[i] - dot(n->factor + i * side, b, i)) * n->factor[i * side + i];
    for (i64 i = side - 1; i >= 0; i--) {
        b[i] *= n->factor[i * side + i];
        add_multiple(b, -b[i], n->factor + i * side, i);
    }
}

/* b becomes (I + B'B)^-1 b; by Woodbury's identity if B is wide. */
ROUTINE int divide_by_hessian(const Newton *n, double *b)
{
    const i64 d = n->a.d;
    if (n->side == d) {
        solve_factored(n, b);
        return FINE;
    }
    WORK(double, levels, n->side);
    for (i64 r = 0; r < n->side; r++) levels[r] = dot(n->root + r * d, b, d);
    solve_factored(n, levels);
    for (i64 r = 0; r < n->side; r++) add_multiple(b, -levels[r], n->root + r * d, d);
    return FINE;
}

#define MOST_NEWTON_STEPS 1000
#define FLATNESS 1e-3
/* A residual costs far less than a factorisation. So the last Hessian, at first the identity, is
   kept for as long as its steps shrink the error this many times. */
#define GAIN_TO_KEEP_HESSIAN 4

/* `curvature` gets a row's derivative in place of its level. */
INLINE int newton_prox(const Operator *f, double *y, Steps step, OfRow derivative, OfRow curvature,
                       double steepest, int has_sharp_bends)
{
    Matrix a = matrix_of(f->part[0]);
    const i64 d = f->d, side = a.rows < d ? a.rows : d;
    WORK(double, vectors, 6 * d);
    WORK(double, derivatives, a.padded);
    WORK(double, lengths, a.rows);
    WORK(double, matrices, a.rows * d + side * side);
    double *x = vectors, *stretch = x + d, *residual = stretch + d, *move = residual + d;
    double *trial = move + d, *trial_residual = trial + d;
    memcpy(x, y, d * sizeof *x);
    double size = stretch_for(&a, x, step, stretch, lengths);
    /* A step of zero moves nothing, and a point that is not finite is reported elsewhere. */
    if (!isfinite(size)) return FINE;
    const double tolerance = PROX_TOLERANCE * (size + steepest * total_of(lengths, a.rows));
    double allowed = tolerance;
    Newton n = {f, a, x, stretch, lengths, derivatives, matrices, matrices + a.rows * d, side,
                side < d ? d : a.rows};
    double error = residual_at(&n, y, residual, derivative);
    int has_hessian = 0, is_fresh = 0;
    for (int count = 0; count < MOST_NEWTON_STEPS; count++) {
        if (error <= allowed) return FINE;
        memcpy(move, residual, d * sizeof *move);
        if (has_hessian) TRY(divide_by_hessian(&n, move));
        for (i64 j = 0; j < d; j++) trial[j] = y[j] - stretch[j] * move[j];
        double left = residual_at(&n, trial, trial_residual, derivative);
        int gained = left * GAIN_TO_KEEP_HESSIAN <= error;
        if (gained || is_fresh) {
            /* Stop short of the lowest point along the line, unless the step leaves little. */
            double little = has_sharp_bends ? allowed : error / 2;
            double flat = has_sharp_bends ? FLATNESS * dot(residual, move, d) : INFINITY;
            int is_damped = left > little && dot(trial_residual, move, d) < 0;
            double shorter = 0, longer = 1, part = 0.5;
            while (is_damped && shorter < part && part < longer) {
                for (i64 j = 0; j < d; j++) trial[j] = y[j] - part * stretch[j] * move[j];
                left = residual_at(&n, trial, trial_residual, derivative);
                double fall = dot(trial_residual, move, d);
                if (fall < 0) longer = part;
                else if (fall > flat) shorter = part;
                else break;
                part = (shorter + longer) / 2;
            }
            memcpy(y, trial, d * sizeof *y);
            memcpy(residual, trial_residual, d * sizeof *y);
            error = left;
        } else {
            residual_at(&n, y, residual, derivative);
        }
        is_fresh = !gained;
        if (is_fresh) allowed = larger(tolerance, rounding_at(&n, y, curvature));
        if (is_fresh && error > allowed) TRY(factorise_hessian(&n, curvature));
        has_hessian |= is_fresh;
    }
    return UNSOLVED;
}
