/* Philox4x32-10, written so that the compiler runs several streams side by side. */

/* A number in [0, 1) from the top 52 of 64 bits, placed as the mantissa of one in [1, 2). */
INLINE double unit_interval(uint32_t high, uint32_t low)
{
    uint64_t bits = ((uint64_t)high << 32 | low) >> 12 | 0x3FF0000000000000;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value - 1;
}

INLINE void philox(uint64_t key, uint32_t counter, const i64 *first, const i64 *second,
                   uint32_t third, i64 streams, double *restrict even, double *restrict odd)
{
    for (i64 n = 0; n < streams; n++) {
        uint32_t a = counter, b = first[n], c = second[n], d = third;
        uint32_t low = key, high = key >> 32;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) {
            uint64_t left = (uint64_t)a * 0xD2511F53, right = (uint64_t)c * 0xCD9E8D57;
            a = (right >> 32) ^ b ^ low, b = right;
            c = (left >> 32) ^ d ^ high, d = left;
            low += 0x9E3779B9, high += 0xBB67AE85;
        }
        even[n] = unit_interval(a, b), odd[n] = unit_interval(c, d);
    }
}

ROUTINE void uniform(uint64_t key, const i64 *first, const i64 *second, uint32_t third, i64 start,
                     i64 count, i64 streams, double *out)
{
    enum { BATCH = 256 };
    double unwanted[BATCH];
    /* One counter gives an even and an odd position. Either may lie outside the range wanted. */
    for (i64 t = -(start & 1); t < count; t += 2)
        for (i64 n = 0; n < streams; n += BATCH)
            philox(key, (start + t) >> 1, first + n, second + n, third,
                   streams - n < BATCH ? streams - n : BATCH,
                   t >= 0 ? out + t * streams + n : unwanted,
                   t + 1 < count ? out + (t + 1) * streams + n : unwanted);
}
