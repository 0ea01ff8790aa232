/* The two halves of an iteration of pdhg, and products with the users' rows.
   pdhg_twins.py has the same in NumPy, and explains the arguments. */

/* A user's nine vectors: the point, the anchor and the image, each of x, u and A'y. */
enum { X, U, ATY, PARTS };
enum { POINT = 0, ANCHOR = PARTS, IMAGE = 2 * PARTS, VECTORS = 3 * PARTS };
/* A user's coefficients, and a row's. */
enum { TAU, SHRINK, THRESHOLD, KINK, LINEAR, COEFFICIENTS };
enum { SIGMA, LOWER, UPPER, DUAL_LOWER, DUAL_UPPER, DAMPING, LOGISTIC, ROW_COEFFICIENTS };

/* Halpern's rule, with reflection. */
#define REFLECTED(weight, point, anchor, image) \
    ((weight) * (2 * (image) - (point)) + (1 - (weight)) * (anchor))

ROUTINE void pdhg_descend(double weight, double *vectors, const double *coefficients,
                          const double *bounds, Block message)
{
    const i64 d = message.d;
    const double *restrict lower = bounds, *restrict upper = bounds + d;
    for (i64 i = 0; i < message.users; i++) {
        double *z = vectors + i * VECTORS * d, *restrict out = message.data + i * d;
        const double *restrict c = coefficients + i * COEFFICIENTS * d;
#pragma GCC ivdep
        for (i64 j = 0; j < PARTS * d; j++)
            z[j] = REFLECTED(weight, z[j], z[ANCHOR * d + j], z[IMAGE * d + j]);
#pragma GCC ivdep
        for (i64 j = 0; j < d; j++) {
            double gradient = z[U * d + j] + z[ATY * d + j] + c[LINEAR * d + j];
            double v = (z[j] - c[TAU * d + j] * gradient) * c[SHRINK * d + j];
            v = TOWARDS(double, c[KINK * d + j], v, c[THRESHOLD * d + j]);
            v = smaller(upper[j], larger(lower[j], v));
            z[IMAGE * d + j] = v;
            out[j] = 2 * v - z[j];
        }
    }
}

/* A row with all d entries needs no columns, and is summed as a dense one on any rank. */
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

/* Here `rows.starts` are places in the list of `active` rows. */
ROUTINE void pdhg_ascend(double weight, double *vectors, Block message, const double *mixed,
                         const double *sigma, Rows rows, const i64 *active,
                         const double *screened_aty, const double *coefficients, double *duals)
{
    const i64 d = message.d;
    for (i64 i = 0; i < message.users; i++) {
        double *z = vectors + i * VECTORS * d, *restrict aty = z + (IMAGE + ATY) * d;
        const double *restrict x = message.data + i * d, *restrict v = mixed + i * d;
#pragma GCC ivdep
        for (i64 j = 0; j < d; j++) {
            z[(IMAGE + U) * d + j] = z[U * d + j] + sigma[j] * (x[j] - v[j]);
            aty[j] = screened_aty[i * d + j];
        }
        for (i64 n = rows.starts[i]; n < rows.starts[i + 1]; n++) {
            const i64 r = active[n];
            const double *c = coefficients + r * ROW_COEFFICIENTS;
            double *y = duals + 3 * r, activity = row_times(rows, r, x, d);
            double old = y[0] = REFLECTED(weight, y[0], y[1], y[2]), new_y;
            if (c[LOGISTIC]) {
                new_y = logistic_dual(old, activity, c);
            } else {
                new_y = larger(0, old + c[SIGMA] * (activity - c[UPPER]));
                new_y = smaller(new_y, old + c[SIGMA] * (activity - c[LOWER]));
                new_y = smaller(c[DUAL_UPPER], larger(c[DUAL_LOWER], new_y * c[DAMPING]));
            }
            y[2] = new_y;
            if (new_y != 0) add_row(rows, r, new_y, aty, d);
        }
    }
}

ROUTINE void rows_times(Rows rows, Block x, double *activities, double *sizes)
{
    for (i64 i = 0; i < x.users; i++)
        for (i64 r = rows.starts[i]; r < rows.starts[i + 1]; r++) {
            const double *point = x.data + i * x.d, *row = rows.values + rows.ends[r];
            const i64 d = rows.ends[r + 1] - rows.ends[r];
            activities[r] = row_times(rows, r, point, x.d);
            if (!sizes) continue;
#define SIZE_OF_PRODUCT(T, j) ABS_##T(AT_##T(row, j) * AT_##T(point, j))
            sizes[r] = d == x.d ? SUM(SIZE_OF_PRODUCT, NOTHING) : 0;
            for (i64 e = 0; d < x.d && e < d; e++)
                sizes[r] += fabs(row[e] * point[rows.columns[rows.ends[r] + e]]);
        }
}

ROUTINE void times_rows(Rows rows, const double *y, Block sums, double *sizes)
{
    const i64 d = sums.d;
    memset(sums.data, 0, sums.users * d * sizeof *sizes);
    memset(sizes, 0, sums.users * d * sizeof *sizes);
    for (i64 i = 0; i < sums.users; i++)
        for (i64 r = rows.starts[i]; r < rows.starts[i + 1]; r++) {
            if (y[r] == 0) continue;
            i64 begin = rows.ends[r], end = rows.ends[r + 1];
            double *restrict size = sizes + i * d, multiple = y[r];
            add_row(rows, r, multiple, sums.data + i * d, d);
            if (end - begin == d)
                for (i64 j = 0; j < d; j++) size[j] += fabs(multiple * rows.values[begin + j]);
            else
                for (i64 e = begin; e < end; e++)
                    size[rows.columns[e]] += fabs(multiple * rows.values[e]);
        }
}
