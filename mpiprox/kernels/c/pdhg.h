/* The two halves of an iteration of pdhg, and products with the users' rows. */

/* A user's nine vectors: the point, the anchor and the image, each of x, u and g. */
enum { X, U, G, PARTS };
enum { POINT = 0, ANCHOR = PARTS, IMAGE = 2 * PARTS, VECTORS = 3 * PARTS };
/* A user's coefficients, and a row's. */
enum { TAU, SHRINK, THRESHOLD, KINK, LINEAR, COEFFICIENTS };
enum { SIGMA, LOW, HIGH, LEAST, MOST, DAMPING, LOGISTIC, ROW_COEFFICIENTS };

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
            double slope = z[U * d + j] + z[G * d + j] + c[LINEAR * d + j];
            double v = (z[j] - c[TAU * d + j] * slope) * c[SHRINK * d + j];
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
    double level = 0;
    for (i64 e = begin; e < end; e++) level += rows.values[e] * x[rows.columns[e]];
    return level;
}

INLINE void add_row(Rows rows, i64 r, double multiple, double *restrict sum, i64 d)
{
    i64 begin = rows.ends[r], end = rows.ends[r + 1];
    if (end - begin == d)
        for (i64 j = 0; j < d; j++) sum[j] += multiple * rows.values[begin + j];
    else
        for (i64 e = begin; e < end; e++) sum[rows.columns[e]] += multiple * rows.values[e];
}

/* The y that is the loss's slope at level + (old - y)/sigma. Newton's steps on the sigmoid's
   argument rise or fall steadily if they start from the end of its range that is nearest zero. */
INLINE double logistic_dual(double old, double level, const double *c)
{
    double range = c[MOST] - c[LEAST], top = level - c[LOW] + (old - c[LEAST]) / c[SIGMA];
    double reach = range / c[SIGMA], t = smaller(larger(0, top - reach), top), share = 0;
    for (int n = 0; n < 100; n++) {
        share = 1 / (1 + exp(-t));
        double move = (t - top + reach * share) / (1 + reach * share * (1 - share));
        t -= move;
        if (!(fabs(move) > 1e-7)) {
            share -= move * share * (1 - share);
            break;
        }
    }
    return smaller(c[MOST], larger(c[LEAST], c[LEAST] + range * share));
}

/* Here `rows.starts` are places in the list of `live` rows. */
ROUTINE void pdhg_ascend(double weight, double *vectors, Block message, const double *mixed,
                         const double *sigma, Rows rows, const i64 *live, const double *resting,
                         const double *coefficients, double *duals)
{
    const i64 d = message.d;
    for (i64 i = 0; i < message.users; i++) {
        double *z = vectors + i * VECTORS * d, *restrict pull = z + (IMAGE + G) * d;
        const double *restrict x = message.data + i * d, *restrict v = mixed + i * d;
#pragma GCC ivdep
        for (i64 j = 0; j < d; j++) {
            z[(IMAGE + U) * d + j] = z[U * d + j] + sigma[j] * (x[j] - v[j]);
            pull[j] = resting[i * d + j];
        }
        for (i64 n = rows.starts[i]; n < rows.starts[i + 1]; n++) {
            const i64 r = live[n];
            const double *c = coefficients + r * ROW_COEFFICIENTS;
            double *y = duals + 3 * r, level = row_times(rows, r, x, d);
            double old = y[0] = REFLECTED(weight, y[0], y[1], y[2]), fresh;
            if (c[LOGISTIC]) {
                fresh = logistic_dual(old, level, c);
            } else {
                fresh = larger(0, old + c[SIGMA] * (level - c[HIGH]));
                fresh = smaller(fresh, old + c[SIGMA] * (level - c[LOW]));
                fresh = smaller(c[MOST], larger(c[LEAST], fresh * c[DAMPING]));
            }
            y[2] = fresh;
            if (fresh != 0) add_row(rows, r, fresh, pull, d);
        }
    }
}

ROUTINE void rows_times(Rows rows, Block x, double *levels, double *sizes)
{
    for (i64 i = 0; i < x.users; i++)
        for (i64 r = rows.starts[i]; r < rows.starts[i + 1]; r++) {
            const double *point = x.data + i * x.d, *row = rows.values + rows.ends[r];
            const i64 d = rows.ends[r + 1] - rows.ends[r];
            levels[r] = row_times(rows, r, point, x.d);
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
