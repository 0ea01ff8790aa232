/* f(x) = sum of a |x - b| + linear x + square x^2 / 2. */

/* b, clipped to within `threshold` of v. A NaN in v survives. */
INLINE double shrink_towards(double b, double v, double threshold)
{
    return smaller(larger(b, v - threshold), v + threshold);
}

INLINE int any_nonzero(const double *values, i64 d)
{
    i64 found = 0;
    for (i64 j = 0; j < d; j++) found |= values[j] != 0;
    return found;
}

ROUTINE void separable_prox(Block v, Steps step, Separable f)
{
    i64 d = v.d;
    for (i64 i = 0; i < v.users; i++) {
        const double *a = f.a + i * d, *b = f.b + i * d;
        const double *linear = f.linear ? f.linear + i * d : NULL;
        const double *square = linear && any_nonzero(f.square + i * d, d) ? f.square + i * d : NULL;
        for (i64 s = 0; s < v.samples; s++) {
            double *restrict x = point(v, i, s), alpha = step.values[s * step.stride];
            if (square)
                for (i64 j = 0; j < d; j++) {
                    double shrink = 1 / (1 + alpha * square[j]);
                    double moved = (x[j] - alpha * linear[j]) * shrink;
                    x[j] = shrink_towards(b[j], moved, alpha * a[j] * shrink);
                }
            else if (linear)
                for (i64 j = 0; j < d; j++)
                    x[j] = shrink_towards(b[j], x[j] - alpha * linear[j], alpha * a[j]);
            else
                for (i64 j = 0; j < d; j++) x[j] = shrink_towards(b[j], x[j], alpha * a[j]);
        }
    }
}

INLINE double kink_slope(double a, double x, double b)
{
    return (x > b ? a : 0) - (x < b ? a : 0);
}

ROUTINE void separable_descend(Block v, Steps step, Separable f)
{
    i64 d = v.d;
    for (i64 i = 0; i < v.users; i++) {
        const double *a = f.a + i * d, *b = f.b + i * d;
        for (i64 s = 0; s < v.samples; s++) {
            double *restrict x = point(v, i, s), alpha = step.values[s * step.stride];
            if (f.linear) {
                const double *linear = f.linear + i * d, *square = f.square + i * d;
                for (i64 j = 0; j < d; j++)
                    x[j] -= alpha * (kink_slope(a[j], x[j], b[j]) + (linear[j] + square[j] * x[j]));
            } else
                for (i64 j = 0; j < d; j++) x[j] -= alpha * kink_slope(a[j], x[j], b[j]);
        }
    }
}

#define KINK(T, j) (AT_##T(a, j) * ABS_##T(GAP(T, j)))

INLINE double weighted_l1(const double *x, const double *a, const double *y, i64 d)
{
    RETURN_SUM(KINK);
}

INLINE double polynomial(const double *x, const double *linear, const double *square, i64 d)
{
#define CURVE(T, j) ((AT_##T(linear, j) + 0.5 * AT_##T(square, j) * AT_##T(x, j)) * AT_##T(x, j))
    RETURN_SUM(CURVE);
}

ROUTINE void separable_value(Block x, Separable f, double *out)
{
    i64 d = x.d;
    for (i64 i = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++, out++) {
            *out = weighted_l1(point(x, i, s), f.a + i * d, f.b + i * d, d);
            if (f.linear) *out += polynomial(point(x, i, s), f.linear + i * d, f.square + i * d, d);
        }
}
