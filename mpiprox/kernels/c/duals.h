/* The primal-dual method's steps on the duals of the drawn sets. */

ROUTINE void ascend_slabs(Block x, Draws draws, Slabs slabs, double *duals, double *z, double *v)
{
    for (i64 i = 0, n = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++, n++) {
            i64 slab = draws.index[n];
            if (slab < 0) continue;
            double sigma = draws.sigma[s] * draws.chance[n], *y = duals + s * draws.sets + slab;
            double level = level_of(x.data + n * x.d, slabs, slab) + *y / sigma;
            double fresh = sigma * excess_of(level, slabs, slab), change = fresh - *y;
            if (change == 0) continue;
            *y = fresh;
            add_normal(z + n * x.d, change, slabs, slab);
            add_normal(v + n * x.d, -change * draws.tau[s] * (1 + 1 / draws.chance[n]), slabs, slab);
        }
}

/* `held` is the dual's slot. The `upcoming` rows are fetched meanwhile. */
INLINE void ascend_ball(const double *x, const double *centre, double radius, double sigma,
                        double pull, i64 held, i64 *slot, Pool pool, const double *upcoming[2],
                        double *restrict z, double *restrict v, i64 d)
{
    double reach = 1 / sigma, *restrict y = pool.vectors + (held < 0 ? 0 : held) * d;
#define FETCH_NEXT(j) __builtin_prefetch(upcoming[0] + (j)), __builtin_prefetch(upcoming[1] + (j))
#define UNSHIFTED(T, j) ({ T away = AT_##T(x, j) - AT_##T(centre, j); away * away; })
#define AWAY(T, j) (AT_##T(x, j) + reach * AT_##T(y, j) - AT_##T(centre, j))
#define SHIFTED(T, j) ({ T away = AWAY(T, j); away * away; })
    double squared = held < 0 ? SUM(UNSHIFTED, FETCH_NEXT) : SUM(SHIFTED, FETCH_NEXT);
    double scale = squared > radius * radius ? sigma * (1 - radius / sqrt(squared)) : 0;
    if (held < 0) {
        if (scale == 0) return;
        *slot = held = pool.vacant[pool.vacant[0]--];
        y = pool.vectors + held * d;
    }
    for (i64 j = 0; j < d; j++) {
        double fresh = scale * AWAY(double, j), change = fresh - y[j];
        y[j] = fresh;
        z[j] += change;
        v[j] -= pull * change;
    }
    if (scale == 0) {
        memset(y, 0, d * sizeof *y);
        pool.vacant[++pool.vacant[0]] = held, *slot = -1;
    }
}

ROUTINE void ascend_balls(Block x, Draws draws, Balls balls, Pool pool, double *z, double *v)
{
    /* The slots of a batch are looked up first, so that their cache misses overlap. */
    enum { BATCH = 128 };
    i64 held[BATCH], sample[BATCH], d = x.d, points = x.users * x.samples;
    for (i64 first = 0, s = 0; first < points; first += BATCH) {
        const i64 count = points - first < BATCH ? points - first : BATCH, *ball = draws.index + first;
        for (i64 n = 0; n < count; n++, s = s + 1 < x.samples ? s + 1 : 0)
            sample[n] = s, held[n] = ball[n] < 0 ? -1 : pool.slots[s * draws.sets + ball[n]];
        for (i64 n = 0; n < count; n++) {
            if (ball[n] < 0) continue;
            i64 next = n + 1 < count && ball[n + 1] >= 0 ? n + 1 : n, at = (first + n) * d;
            const double *upcoming[] = {
                balls.centres + ball[next] * d,
                held[next] < 0 ? x.data + (first + next) * d : pool.vectors + held[next] * d,
            };
            double chance = draws.chance[first + n];
            ascend_ball(x.data + at, balls.centres + ball[n] * d, balls.radii[ball[n]],
                        draws.sigma[sample[n]] * chance, draws.tau[sample[n]] * (1 + 1 / chance),
                        held[n], pool.slots + sample[n] * draws.sets + ball[n], pool, upcoming,
                        z + at, v + at, d);
        }
    }
}
