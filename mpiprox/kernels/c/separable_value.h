/* f(x) = sum of a |x - b| + linear x + square x^2 / 2. */

#define KINK(T, j) (AT_##T(a, j) * ABS_##T(GAP(T, j)))

INLINE double weighted_l1(const double *x, const double *a, const double *y, i64 d)
{
    return SUM(KINK, NOTHING);
}

INLINE double polynomial(const double *x, const double *linear, const double *square, i64 d)
{
#define CURVE(T, j) ((AT_##T(linear, j) + 0.5 * AT_##T(square, j) * AT_##T(x, j)) * AT_##T(x, j))
    return SUM(CURVE, NOTHING);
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
