/* Sums over users: the neighbours' average, and the parts of an exact network-wide sum. */

#define MOST_SOURCES 8

/* out = (out if `onto`) + a few weighted rows, left to right. Returns 0, or NaN if a result is
   not finite. `count` is a constant wherever this is inlined, so the sum stays in registers. */
INLINE double add_rows(const int count, const int onto, Rows rows, const i64 *sources,
                       const double *weights, double *restrict out, i64 length)
{
    const double *row[MOST_SOURCES];
    double weight[MOST_SOURCES], alarm = 0;
    for (int n = 0; n < count; n++) {
        i64 past_own = sources[n] - rows.count;
        row[n] = past_own < 0 ? rows.own + sources[n] * length : rows.received + past_own * length;
        weight[n] = weights[n];
    }
    Bits alarms = {0};
    i64 j = 0;
#define WEIGHTED_SUM(T)                                                 \
    T sum = weight[0] * AT_##T(row[0], j);                              \
    if (onto) sum = AT_##T(out, j) + sum;                               \
    for (int n = 1; n < count; n++) sum += weight[n] * AT_##T(row[n], j); \
    AT_##T(out, j) = sum
    for (; j + WIDTH <= length; j += WIDTH) {
        WEIGHTED_SUM(Vector);
        alarms |= (Bits)(sum - sum);
    }
    for (; j < length; j++) {
        WEIGHTED_SUM(double);
        alarm += sum - sum;
    }
    for (int w = 0; w < WIDTH; w++) alarm += ((Vector)alarms)[w];
    return alarm;
}

ROUTINE int mix(Rows rows, const i64 *starts, const i64 *sources, const double *weights, Block out)
{
    i64 length = out.samples * out.d;
    double alarm = 0;
    for (i64 i = 0; i < out.users; i++) {
        double *sum = point(out, i, 0);
        i64 link = starts[i], count = starts[i + 1] - link;
        /* The odd few first, so that all later groups are full. */
        i64 head = count ? (count - 1) % MOST_SOURCES + 1 : 0;
        switch (head) {
#define CASE(n) \
    case n: alarm += add_rows(n, 0, rows, sources + link, weights + link, sum, length); break;
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
            default: memset(sum, 0, length * sizeof *sum);
        }
        for (link += head; link < starts[i + 1]; link += MOST_SOURCES)
            alarm += add_rows(MOST_SOURCES, 1, rows, sources + link, weights + link, sum, length);
    }
    return alarm == 0;
}

ROUTINE void largest_exponents(Block x, i64 *restrict out)
{
    memset(out, 0, x.samples * sizeof *out);
    for (i64 i = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++) {
            const double *terms = point(x, i, s);
            int32_t largest = out[s];
            for (i64 j = 0; j < x.d; j++) {
                uint64_t bits;
                memcpy(&bits, terms + j, sizeof bits);
                int32_t exponent = bits >> 52 & 0x7FF;
                largest = exponent > largest ? exponent : largest;
            }
            out[s] = largest;
        }
}

ROUTINE void grid_sums(Block x, const double *anchors, i64 *restrict out)
{
    memset(out, 0, x.samples * x.d * sizeof *out);
    for (i64 i = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++) {
            const double *terms = point(x, i, s);
            uint64_t origin, rounded, *sums = (uint64_t *)out + s * x.d;
            memcpy(&origin, anchors + s, sizeof origin);
            for (i64 j = 0; j < x.d; j++) {
                double shifted = terms[j] + anchors[s];
                memcpy(&rounded, &shifted, sizeof rounded);
                sums[j] += rounded - origin;
            }
        }
}
