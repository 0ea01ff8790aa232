/* Sums over coordinates. They always use LANES partial sums, folded in one order, so that their
   bits do not depend on WIDTH. Loops without a sum are left to the compiler's vectoriser. */
#define LANES 8
#define ROUTINE static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef i64 Bits __attribute__((vector_size(8 * WIDTH)));

#define AT_Vector(array, j) (*(Vector *)((array) + (j)))
#define AT_double(array, j) ((array)[j])
#define ABS_Vector(x) ((Vector)((Bits)(x) & INT64_MAX))
#define ABS_double(x) fabs(x)

INLINE double fold(Vector *lanes)
{
    for (int half = LANES / WIDTH / 2; half; half /= 2)
        for (int w = 0; w < half; w++) lanes[w] += lanes[w + half];
    Vector v = lanes[0];
#if WIDTH == 8
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
#elif WIDTH == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#else
    return v[0] + v[1];
#endif
}

/* Returns the sum over j < d of TERM(T, j), where T is Vector or double. */
#define RETURN_SUM(TERM)                                                                \
    Vector lanes[LANES / WIDTH] = {0};                                                  \
    double rest = 0;                                                                    \
    i64 j = 0;                                                                          \
    for (; j + LANES <= d; j += LANES)                                                  \
        for (int w = 0; w < LANES / WIDTH; w++) lanes[w] += TERM(Vector, j + w * WIDTH); \
    for (; j < d; j++) rest += TERM(double, j);                                         \
    return fold(lanes) + rest

INLINE double dot(const double *x, const double *y, i64 d)
{
#define PRODUCT(T, j) (AT_##T(x, j) * AT_##T(y, j))
    RETURN_SUM(PRODUCT);
}

#define GAP(T, j) (AT_##T(x, j) - AT_##T(y, j))

INLINE double squared_distance(const double *x, const double *y, i64 d)
{
#define SQUARED_GAP(T, j) (GAP(T, j) * GAP(T, j))
    RETURN_SUM(SQUARED_GAP);
}

INLINE double larger(double x, double y) { return x > y ? x : y; }
INLINE double smaller(double x, double y) { return x < y ? x : y; }

INLINE double *point(Block block, i64 user, i64 sample)
{
    return block.data + (user * block.samples + sample) * block.d;
}

ROUTINE void distances(Block x, Block y, double *out)
{
    for (i64 i = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++)
            *out++ = sqrt(squared_distance(point(x, i, s), point(y, y.users > 1 ? i : 0, s), x.d));
}

ROUTINE void multiply(const double *matrix, i64 rows, const double *points, i64 count, i64 d,
                      double *out)
{
    for (i64 n = 0; n < count; n++)
        for (i64 row = 0; row < rows; row++) *out++ = dot(matrix + row * d, points + n * d, d);
}
