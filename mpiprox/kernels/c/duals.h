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
            double pull = draws.tau[s] * (1 + 1 / draws.chance[n]);
            add_normal(v + n * x.d, -change * pull, slabs, slab);
        }
}

INLINE i64 *slot_of(const Ascent *ascent, i64 n, i64 sample)
{
    return ascent->pool.slots + sample * ascent->draws.sets + ascent->draws.index[n];
}

/* The step for point n of a block, whose x - tau z_bar is in v. */
ROUTINE void ascend_ball(const Ascent *ascent, i64 n, i64 sample, double *restrict v, i64 d)
{
    const Pool pool = ascent->pool;
    i64 ball = ascent->draws.index[n], *slot = slot_of(ascent, n, sample);
    const double *x = ascent->x + n * d, *centre = ascent->balls.centres + ball * d;
    double chance = ascent->draws.chance[n], radius = ascent->balls.radii[ball];
    double sigma = ascent->draws.sigma[sample] * chance, reach = 1 / sigma;
    if (*slot < 0) {
        if (!(squared_distance(x, centre, d) > radius * radius)) return;
        *slot = pool.vacant[pool.vacant[0]--];
    }
    double *restrict y = pool.vectors + *slot * d, *restrict z = ascent->z + n * d;
#define AWAY(T, j) (AT_##T(x, j) + reach * AT_##T(y, j) - AT_##T(centre, j))
#define SQUARED_AWAY(T, j) (AWAY(T, j) * AWAY(T, j))
    double squared = SUM(SQUARED_AWAY, NOTHING);
    double scale = squared > radius * radius ? sigma * (1 - radius / sqrt(squared)) : 0;
    double pull = ascent->draws.tau[sample] * (1 + 1 / chance);
    for (i64 j = 0; j < d; j++) {
        double fresh = scale * AWAY(double, j), change = fresh - y[j];
        y[j] = fresh;
        z[j] += change;
        v[j] -= pull * change;
    }
    if (scale == 0) {
        memset(y, 0, d * sizeof *y);
        pool.vacant[++pool.vacant[0]] = *slot, *slot = -1;
    }
}
