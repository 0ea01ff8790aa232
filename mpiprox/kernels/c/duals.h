/* The primal-dual method's steps on the duals of the drawn sets, in the symbols of
   methods/primal_dual/method.py. A change of y enters z once, and z_bar 1 + 1/p times, so
   v = x - tau z_bar falls by `extrapolated_step` times it. p is the `chance` of the draw. */

ROUTINE void ascend_slabs(Block x, Draws draws, Slabs slabs, double *duals, double *z, double *v)
{
    for (i64 i = 0, n = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++, n++) {
            i64 slab = draws.index[n];
            if (slab < 0) continue;
            double sigma = draws.sigma[s] * draws.chance[n], *y = duals + s * draws.sets + slab;
            double activity = level_of(x.data + n * x.d, slabs, slab) + *y / sigma;
            double new_y = sigma * excess_of(activity, slabs, slab), change = new_y - *y;
            if (change == 0) continue;
            *y = new_y;
            add_normal(z + n * x.d, change, slabs, slab);
            double extrapolated_step = draws.tau[s] * (1 + 1 / draws.chance[n]);
            add_normal(v + n * x.d, -change * extrapolated_step, slabs, slab);
        }
}

INLINE i64 *slot_of(const Ascent *ascent, i64 n, i64 sample)
{
    return ascent->pool.slots + sample * ascent->draws.sets + ascent->draws.index[n];
}

/* The step for point n, whose x - tau z_bar is in v. A dual that is zero has no slot in the pool:
   it takes one when its ball is violated, and returns it when it is zero again. */
ROUTINE void ascend_ball(const Ascent *ascent, i64 n, i64 sample, double *restrict v, i64 d)
{
    const Pool pool = ascent->pool;
    i64 ball = ascent->draws.index[n], *slot = slot_of(ascent, n, sample);
    const double *x = ascent->x + n * d, *centre = ascent->balls.centres + ball * d;
    double chance = ascent->draws.chance[n], radius = ascent->balls.radii[ball];
    double sigma = ascent->draws.sigma[sample] * chance, inverse_sigma = 1 / sigma;
    if (*slot < 0) {
        if (!(squared_distance(x, centre, d) > radius * radius)) return;
        *slot = pool.vacant[pool.vacant[0]--];
    }
    double *restrict y = pool.vectors + *slot * d, *restrict z = ascent->z + n * d;
#define AWAY(T, j) (AT_##T(x, j) + inverse_sigma * AT_##T(y, j) - AT_##T(centre, j))
#define SQUARED_AWAY(T, j) (AWAY(T, j) * AWAY(T, j))
    double squared = SUM(SQUARED_AWAY, NOTHING);
    double scale = squared > radius * radius ? sigma * (1 - radius / sqrt(squared)) : 0;
    double extrapolated_step = ascent->draws.tau[sample] * (1 + 1 / chance);
    for (i64 j = 0; j < d; j++) {
        double new_y = scale * AWAY(double, j), change = new_y - y[j];
        y[j] = new_y;
        z[j] += change;
        v[j] -= extrapolated_step * change;
    }
    if (scale == 0) {
        memset(y, 0, d * sizeof *y);
        pool.vacant[++pool.vacant[0]] = *slot, *slot = -1;
    }
}
