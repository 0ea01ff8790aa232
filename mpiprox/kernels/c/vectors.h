/* Sums over coordinates. They always use LANES partial sums, folded in one order, so that their
   bits do not depend on WIDTH. Loops without a sum are left to the compiler's vectoriser. */
#define LANES 8
#define ROUTINE static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

/* A formula is written once for a type T, which is Vector, Quad or double, and pastes T onto the
   names of these macros: AT_##T(x, j) is as many coordinates from x[j] on as T holds. */
#define AT_Vector(array, j) (*(Vector *)((array) + (j)))
#define AT_Quad(array, j) (*(Quad *)((array) + (j)))
#define AT_double(array, j) ((array)[j])

#define MAX_double(x, y) larger(x, y)
#define MIN_double(x, y) smaller(x, y)
#define ABS_double(x) fabs(x)
/* a with the sign of x, or 0 if x is. */
#define SIGNED_double(a, x) ((x) != 0 ? copysign(a, x) : 0)

INLINE double larger(double x, double y) { return x > y ? x : y; }
INLINE double smaller(double x, double y) { return x < y ? x : y; }

/* Applies a scalar OPERATION to each pair of elements. */
#define EACH(T, width, OPERATION, x, y) ({                             \
    T left_ = (x), right_ = (y), each_;                                \
    for (int e = 0; e < width; e++) each_[e] = OPERATION(left_[e], right_[e]); \
    each_;                                                             \
})
#define SIGN_BIT INT64_MIN
#define BITS(x) ((__typeof__((x) < 0))(x))
#define WITH_SIGN(T, a, x) \
    ({ T sign_ = (x); (T)((BITS(a) | (BITS(sign_) & SIGN_BIT)) & (sign_ != 0)); })

#if WIDTH == 2
#define MAX_Vector(x, y) EACH(Vector, 2, larger, x, y)
#define MIN_Vector(x, y) EACH(Vector, 2, smaller, x, y)
#define MAX_Quad(x, y) EACH(Quad, 4, larger, x, y)
#define MIN_Quad(x, y) EACH(Quad, 4, smaller, x, y)
#else
#include <immintrin.h>
#define MAX_Quad _mm256_max_pd
#define MIN_Quad _mm256_min_pd
#endif
#if WIDTH == 4
#define MAX_Vector _mm256_max_pd
#define MIN_Vector _mm256_min_pd
#elif WIDTH == 8
#define MAX_Vector _mm512_max_pd
#define MIN_Vector _mm512_min_pd
#endif
#define ABS_Vector(x) ((Vector)(BITS(x) & ~SIGN_BIT))
#define ABS_Quad(x) ((Quad)(BITS(x) & ~SIGN_BIT))
#define SIGNED_Vector(a, x) WITH_SIGN(Vector, a, x)
#define SIGNED_Quad(a, x) WITH_SIGN(Quad, a, x)

/* Folds the eight partial sums into four: lane e plus lane e + 4. */
#if WIDTH == 8
#define HALVED(v) \
    ((Quad){v[0][0], v[0][1], v[0][2], v[0][3]} + (Quad){v[0][4], v[0][5], v[0][6], v[0][7]})
#elif WIDTH == 4
#define HALVED(v) (v[0] + v[1])
#else
#define HALVED(v) \
    ((Quad){v[0][0], v[0][1], v[1][0], v[1][1]} + (Quad){v[2][0], v[2][1], v[3][0], v[3][1]})
#endif

/* The sum over j < d of TERM(T, j), where T is Vector, Quad or double. EACH_LINE(j) is a statement
   that runs once for every eight coordinates, which fill a cache line. */
#define NOTHING(j)
#define SUM(TERM, EACH_LINE) ({                                                          \
    Vector lanes_[LANES / WIDTH] = {0};                                                  \
    i64 j_ = 0;                                                                          \
    for (; j_ + LANES <= d; j_ += LANES) {                                               \
        EACH_LINE(j_);                                                                   \
        _Pragma("GCC unroll 4")                                                          \
        for (int w = 0; w < LANES / WIDTH; w++) lanes_[w] += TERM(Vector, j_ + w * WIDTH); \
    }                                                                                    \
    EACH_LINE(d - 1);                                                                    \
    Quad four_ = HALVED(lanes_);                                                         \
    if (j_ + 4 <= d) four_ += TERM(Quad, j_), j_ += 4;                                   \
    double sum_ = (four_[0] + four_[2]) + (four_[1] + four_[3]);                         \
    for (; j_ < d; j_++) sum_ += TERM(double, j_);                                       \
    sum_;                                                                                \
})

INLINE double dot(const double *x, const double *y, i64 d)
{
#define PRODUCT(T, j) (AT_##T(x, j) * AT_##T(y, j))
    return SUM(PRODUCT, NOTHING);
}

INLINE double total_of(const double *x, i64 d)
{
#define ITSELF(T, j) AT_##T(x, j)
    return SUM(ITSELF, NOTHING);
}

#define GAP(T, j) (AT_##T(x, j) - AT_##T(y, j))

INLINE double squared_distance(const double *x, const double *y, i64 d)
{
#define SQUARED_GAP(T, j) (GAP(T, j) * GAP(T, j))
    return SUM(SQUARED_GAP, NOTHING);
}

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

INLINE void sum_of_terms(const int count, const double *factors, const double *const *terms,
                         i64 length, double *restrict out)
{
    for (i64 j = 0; j < length; j++) {
        double sum = factors[0] * terms[0][j];
        for (int n = 1; n < count; n++) sum += factors[n] * terms[n][j];
        out[j] = sum;
    }
}

ROUTINE void weighted_sum(int count, const double *factors, const double *const *terms, i64 length,
                          double *restrict out)
{
    if (count == 2) sum_of_terms(2, factors, terms, length, out);
    else if (count == 3) sum_of_terms(3, factors, terms, length, out);
    else sum_of_terms(4, factors, terms, length, out);
}
