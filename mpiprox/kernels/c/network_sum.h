/* The two passes of the fixed-point sum over users in parallel/gathering.py. */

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
