/* The exponential and the logarithm, to within a few ulps. Unlike those of the C library they have
   the same bits on every processor. */

#define LN2_HEAD 0x1.62e42feep-1
#define LN2_TAIL 0x1.a39ef35793c76p-33

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double with_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

typedef struct { double above, below; } Fraction;

/* e^t as a fraction, for |t| <= 700. */
INLINE Fraction exp_fraction(double t)
{
    /* Adding this rounds to a whole number, which then stands in the lowest bits. */
    const double rounder = 0x1.8p52;
    double rounded = t * 0x1.71547652b82fep0 + rounder, doublings = rounded - rounder;
    double r = (t - doublings * LN2_HEAD) - doublings * LN2_TAIL, r2 = r * r;
    /* e^t = power e^r, and Pade's approximant of e^r is (even + odd) / (even - odd). */
    double even = 1 + r2 * (5.0 / 44 + r2 * (1.0 / 792 + r2 * (1.0 / 665280)));
    double odd = r * (0.5 + r2 * (1.0 / 66 + r2 * (1.0 / 15840)));
    double power = with_bits((bits_of(rounded) + 1023) << 52);
    return (Fraction){power * (even + odd), even - odd};
}

/* For |t| <= 700. */
INLINE double exp_of(double t)
{
    Fraction e = exp_fraction(t);
    return e.above / e.below;
}

/* For a finite x of at least DBL_MIN. */
INLINE double log_of(double x)
{
    /* x = 2^doublings m, with m between sqrt(1/2) and sqrt(2). */
    i64 doublings = (i64)(bits_of(x) - bits_of(0x1.6a09e667f3bcdp-1)) >> 52;
    double m = with_bits(bits_of(x) - ((uint64_t)doublings << 52));
    /* log m = 2 atanh(s), by its series. The terms go in two chains, which run side by side. */
    double s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2;
    double first = 1.0 / 3 + s4 * (1.0 / 7 + s4 * (1.0 / 11 + s4 * (1.0 / 15 + s4 * (1.0 / 19))));
    double second = 1.0 / 5 + s4 * (1.0 / 9 + s4 * (1.0 / 13 + s4 * (1.0 / 17)));
    double rest = 2 * s * (s2 * first + s4 * second) + doublings * LN2_TAIL;
    return doublings * LN2_HEAD + (2 * s + rest);
}
