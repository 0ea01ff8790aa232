/* The steps of the primal-dual method. Point n of a block is sample n % samples. */

ROUTINE void ascend_agreement(Block x, const double *sigma, double boost, double *restrict z,
                              double *restrict v)
{
    for (i64 i = 0, j = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++)
            for (i64 end = j + x.d; j < end; j++) {
                double change = sigma[s] * (x.data[j] - v[j]);
                z[j] += change;
                v[j] = z[j] + boost * change;
            }
}

ROUTINE void ascend_slabs(Block x, Draws draws, Slabs slabs, double *duals, double *z,
                          double *z_bar)
{
    for (i64 i = 0, n = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++, n++) {
            i64 slab = draws.index[n];
            if (slab < 0) continue;
            double sigma = draws.sigma[s] * draws.chance[n], *y = duals + slab * x.samples + s;
            double level = level_of(x.data + n * x.d, slabs, slab) + *y / sigma;
            double fresh = sigma * excess_of(level, slabs, slab), change = fresh - *y;
            if (change == 0) continue;
            *y = fresh;
            add_normal(z + n * x.d, change, slabs, slab);
            add_normal(z_bar + n * x.d, change * (1 + 1 / draws.chance[n]), slabs, slab);
        }
}

ROUTINE void shift_by_duals(Block x, Draws draws, Pool pool, double *restrict q,
                            double *restrict copy)
{
    for (i64 i = 0, n = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++, n++, q += x.d, copy += x.d) {
            if (draws.index[n] < 0) continue;
            const double *from = x.data + n * x.d;
            i64 slot = pool.slots[draws.index[n] * x.samples + s];
            if (slot < 0) {
                for (i64 j = 0; j < x.d; j++) q[j] = copy[j] = from[j];
                continue;
            }
            const double *y = pool.vectors + slot * x.d;
            double reach = 1 / (draws.sigma[s] * draws.chance[n]);
            for (i64 j = 0; j < x.d; j++) q[j] = copy[j] = from[j] + reach * y[j];
        }
}

ROUTINE i64 ascend_pooled(Block q, const double *projected, Draws draws, Pool pool, i64 *vacant,
                          i64 vacancies, double *restrict z, double *restrict z_bar)
{
    i64 d = q.d;
    for (i64 i = 0, n = 0; i < q.users; i++)
        for (i64 s = 0; s < q.samples; s++, n++, z += d, z_bar += d, projected += d) {
            if (draws.index[n] < 0) continue;
            const double *from = q.data + n * d;
            i64 *slot = pool.slots + draws.index[n] * q.samples + s;
            int inside = !memcmp(from, projected, d * sizeof *from);
            if (*slot < 0) {
                if (inside) continue;
                *slot = vacant[--vacancies];
            }
            double *restrict y = pool.vectors + *slot * d;
            double sigma = draws.sigma[s] * draws.chance[n], boost = 1 + 1 / draws.chance[n];
            for (i64 j = 0; j < d; j++) {
                double fresh = sigma * (from[j] - projected[j]), change = fresh - y[j];
                y[j] = fresh;
                z[j] += change;
                z_bar[j] += change * boost;
            }
            if (inside) vacant[vacancies++] = *slot, *slot = -1;
        }
    return vacancies;
}

ROUTINE void step_against(Block x, const double *tau, double *restrict direction)
{
    for (i64 i = 0, j = 0; i < x.users; i++)
        for (i64 s = 0; s < x.samples; s++)
            for (i64 end = j + x.d; j < end; j++) direction[j] = x.data[j] - tau[s] * direction[j];
}
