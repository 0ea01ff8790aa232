/* The two halves of an iteration of pdhg, and products with the users' rows.
   pdhg_twins.py has the same in NumPy, and explains the arguments. */

/* The coefficients of a coordinate, and of a row. The last ones are left out if no coordinate has
   a square or a kink, or if all rows are slabs. */
enum { TAU, LINEAR, SHRINK, THRESHOLD, KINK };
enum { SIGMA, LOWER, UPPER, DUAL_LOWER, DUAL_UPPER, DAMPING, LOGISTIC };
enum { LINEAR_COEFFICIENTS = 2, SLAB_COEFFICIENTS = 3, LOSS_COEFFICIENTS = 7 };
enum { POINT, ANCHOR, IMAGE };

/* Halpern's rule, with reflection. */
#define REFLECTED(weight, point, anchor, image) \
    ((weight) * (2 * (image) - (point)) + (1 - (weight)) * (anchor))

/* The flags are constants, so that each case is compiled without the arrays that it lacks. */
INLINE void descend_with(const int has_u, const int is_linear, double weight, Iterates z,
                         const double *coefficients, const double *bounds, double *restrict out)
{
    const i64 n = z.copies * z.d, stride = (2 + has_u) * n;
    const double *restrict lower = bounds, *restrict upper = bounds + z.d;
#define MOVED(v) (v[j] = REFLECTED(weight, v[j], v[ANCHOR * stride + j], v[IMAGE * stride + j]))
    for (i64 first = 0; first < n; first += z.d) {
        double *x = z.data + first, *u = x + n, *aty = x + stride - n;
        const double *restrict c = coefficients + first;
#pragma GCC ivdep
        for (i64 j = 0; j < z.d; j++) {
            double old = MOVED(x), gradient = MOVED(aty);
            if (has_u) gradient += MOVED(u);
            double v = old - c[TAU * n + j] * (gradient + c[LINEAR * n + j]);
            if (is_linear) {
                v += 0.0; /* The other case turns -0 into 0 too. */
            } else {
                v *= c[SHRINK * n + j];
                v = TOWARDS(double, c[KINK * n + j], v, c[THRESHOLD * n + j]);
            }
            v = smaller(upper[j], larger(lower[j], v));
            x[IMAGE * stride + j] = v;
            out[first + j] = 2 * v - old;
        }
    }
#undef MOVED
}

ROUTINE void pdhg_descend(double weight, Iterates z, const double *coefficients, i64 count,
                          const double *bounds, double *out)
{
    const int has_u = z.vectors == 3, is_linear = count == LINEAR_COEFFICIENTS;
    if (has_u && is_linear) descend_with(1, 1, weight, z, coefficients, bounds, out);
    else if (has_u) descend_with(1, 0, weight, z, coefficients, bounds, out);
    else if (is_linear) descend_with(0, 1, weight, z, coefficients, bounds, out);
    else descend_with(0, 0, weight, z, coefficients, bounds, out);
}

ROUTINE void pdhg_agree(Iterates z, const double *restrict message, const double *restrict mixed,
                        const double *restrict sigma)
{
    const i64 n = z.copies * z.d;
    const double *restrict u = z.data + n;
    double *restrict new_u = z.data + (IMAGE * z.vectors + 1) * n;
    for (i64 first = 0; first < n; first += z.d)
        for (i64 j = 0; j < z.d; j++)
            new_u[first + j] = u[first + j] + sigma[j] * (message[first + j] - mixed[first + j]);
}

/* A row with all its user's d entries needs no columns, and is summed as a dense one on any rank. */
INLINE double row_times(Rows rows, i64 r, const double *x, i64 d)
{
    i64 begin = rows.ends[r], end = rows.ends[r + 1];
    if (end - begin == d) return dot(rows.values + begin, x, d);
    double activity = 0;
    for (i64 e = begin; e < end; e++) activity += rows.values[e] * x[rows.columns[e]];
    return activity;
}

INLINE void add_row(Rows rows, i64 r, double multiple, double *restrict sum, i64 d)
{
    i64 begin = rows.ends[r], end = rows.ends[r + 1];
    if (end - begin == d)
        for (i64 j = 0; j < d; j++) sum[j] += multiple * rows.values[begin + j];
    else
        for (i64 e = begin; e < end; e++) sum[rows.columns[e]] += multiple * rows.values[e];
}

/* The y that is the loss's slope at activity + (old - y)/sigma. Newton's steps on the sigmoid's
   argument rise or fall steadily if they start from the end of its range that is nearest zero. */
INLINE double logistic_dual(double old, double activity, const double *c)
{
    double width = c[DUAL_UPPER] - c[DUAL_LOWER];
    double target = activity - c[LOWER] + (old - c[DUAL_LOWER]) / c[SIGMA];
    double factor = width / c[SIGMA], t = smaller(larger(0, target - factor), target), s = 0;
    for (int n = 0; n < 100; n++) {
        s = 1 / (1 + exp(-t));
        double step = (t - target + factor * s) / (1 + factor * s * (1 - s));
        t -= step;
        if (!(fabs(step) > 1e-7)) {
            s -= step * s * (1 - s);
            break;
        }
    }
    return smaller(c[DUAL_UPPER], larger(c[DUAL_LOWER], c[DUAL_LOWER] + width * s));
}

/* Moves a row's y by Halpern's rule, and returns y+. */
INLINE double dual_step(const int all_slabs, double weight, double activity, const double *c,
                        double *y)
{
    double old = y[POINT] = REFLECTED(weight, y[POINT], y[ANCHOR], y[IMAGE]);
    if (!all_slabs && c[LOGISTIC]) return y[IMAGE] = logistic_dual(old, activity, c);
    double new_y = larger(0, old + c[SIGMA] * (activity - c[UPPER]));
    new_y = smaller(new_y, old + c[SIGMA] * (activity - c[LOWER]));
    if (!all_slabs) new_y = smaller(c[DUAL_UPPER], larger(c[DUAL_LOWER], new_y * c[DAMPING]));
    return y[IMAGE] = new_y;
}

INLINE void ascend_with(const int all_slabs, double weight, Rows rows, RowStep step)
{
    const i64 width = all_slabs ? SLAB_COEFFICIENTS : LOSS_COEFFICIENTS;
    for (i64 i = 0; i < rows.users; i++) {
        const i64 d = rows.firsts[i + 1] - rows.firsts[i], end = rows.starts[i + 1];
        const double *restrict x = step.message + rows.firsts[i];
        double *restrict aty = step.aty + rows.firsts[i];
        for (i64 n = rows.starts[i]; n < end; n++) {
            const i64 r = step.visited[n];
            double new_y = dual_step(all_slabs, weight, row_times(rows, r, x, d),
                                     step.coefficients + r * width, step.duals + 3 * r);
            if (new_y != 0) add_row(rows, r, new_y, aty, d);
        }
    }
}

/* Here `rows.starts` are places in the list of visited rows. */
ROUTINE void pdhg_ascend(double weight, Rows rows, RowStep step, i64 count)
{
    const size_t bytes = rows.firsts[rows.users] * sizeof *step.aty;
    if (!step.first_aty) memset(step.aty, 0, bytes);
    else if (step.first_aty != step.aty) memcpy(step.aty, step.first_aty, bytes);
    if (count == SLAB_COEFFICIENTS) ascend_with(1, weight, rows, step);
    else ascend_with(0, weight, rows, step);
}

INLINE void step_range(const int all_slabs, double weight, i64 first, i64 end,
                       const double *restrict coefficients, double *restrict duals,
                       double *restrict by_row)
{
    const i64 width = all_slabs ? SLAB_COEFFICIENTS : LOSS_COEFFICIENTS;
    for (i64 r = first; r < end; r++)
        by_row[r] = dual_step(all_slabs, weight, by_row[r], coefficients + r * width, duals + 3 * r);
}

ROUTINE void pdhg_step_duals(double weight, const i64 *ranges, i64 count,
                             const double *coefficients, i64 width, double *duals, double *by_row)
{
    for (const i64 *range = ranges; range < ranges + 2 * count; range += 2)
        if (width == SLAB_COEFFICIENTS)
            step_range(1, weight, range[0], range[1], coefficients, duals, by_row);
        else
            step_range(0, weight, range[0], range[1], coefficients, duals, by_row);
}

ROUTINE void sliced_times(Sliced matrix, const double *restrict x, double *restrict out)
{
    const int32_t *from = matrix.sources, *to = matrix.targets;
    const double *values = matrix.values;
    for (i64 slice = 0; slice < matrix.slices; slice++, to += 4) {
        Quad sums = {0};
        for (i64 e = matrix.lengths[slice]; e--; from += 4, values += 4)
            sums += AT_Quad(values, 0) * (Quad){x[from[0]], x[from[1]], x[from[2]], x[from[3]]};
        /* All four places are read first, so that no read has to wait for one of these writes. */
        const int32_t first = to[0], second = to[1], third = to[2], fourth = to[3];
        __asm__ volatile("" ::: "memory");
        out[first] = sums[0], out[second] = sums[1], out[third] = sums[2], out[fourth] = sums[3];
    }
}

ROUTINE void rows_times(Rows rows, const double *x, double *activities, double *sizes)
{
    for (i64 i = 0; i < rows.users; i++) {
        const i64 width = rows.firsts[i + 1] - rows.firsts[i];
        const double *point = x + rows.firsts[i];
        for (i64 r = rows.starts[i]; r < rows.starts[i + 1]; r++) {
            const double *row = rows.values + rows.ends[r];
            const i64 d = rows.ends[r + 1] - rows.ends[r];
            activities[r] = row_times(rows, r, point, width);
            if (!sizes) continue;
#define SIZE_OF_PRODUCT(T, j) ABS_##T(AT_##T(row, j) * AT_##T(point, j))
            sizes[r] = d == width ? SUM(SIZE_OF_PRODUCT, NOTHING) : 0;
            for (i64 e = 0; d < width && e < d; e++)
                sizes[r] += fabs(row[e] * point[rows.columns[rows.ends[r] + e]]);
        }
    }
}

ROUTINE void times_rows(Rows rows, const double *y, double *sums, double *sizes)
{
    const size_t bytes = rows.firsts[rows.users] * sizeof *sums;
    memset(sums, 0, bytes);
    if (sizes) memset(sizes, 0, bytes);
    for (i64 i = 0; i < rows.users; i++) {
        const i64 d = rows.firsts[i + 1] - rows.firsts[i];
        for (i64 r = rows.starts[i]; r < rows.starts[i + 1]; r++) {
            const double multiple = y[r];
            if (multiple == 0) continue;
            add_row(rows, r, multiple, sums + rows.firsts[i], d);
            if (!sizes) continue;
            const i64 begin = rows.ends[r], end = rows.ends[r + 1];
            double *restrict size = sizes + rows.firsts[i];
            if (end - begin == d)
                for (i64 j = 0; j < d; j++) size[j] += fabs(multiple * rows.values[begin + j]);
            else
                for (i64 e = begin; e < end; e++)
                    size[rows.columns[e]] += fabs(multiple * rows.values[e]);
        }
    }
}
