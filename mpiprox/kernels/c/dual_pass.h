/* One pass over a tile for the primal-dual method: the neighbours' average, the dual steps, and
   then the prox, while each point is in the cache. pass.h has the pass without dual steps. */

/* The step on the dual of agreement at coordinate j, and with `whole` the prox of a |x - b| too.
   Its value is summed over a point: with `whole`, to the squared distance from x to `centre`. */
#define DUAL_PLACE(T, j) ({                                         \
    T own = AT_##T(x, at + (j));                                    \
    T change = sigma * (own - AVERAGE(T, j));                       \
    T dual = AT_##T(z, at + (j)) + change;                          \
    AT_##T(z, at + (j)) = dual;                                     \
    T v = own - tau * (dual + boost * change);                      \
    if (whole) {                                                    \
        AT_##T(scratch, j) = v;                                     \
        T threshold = alpha * AT_##T(a, j);                         \
        v = TOWARDS(T, AT_##T(b, j), v, threshold);                 \
    }                                                               \
    AT_##T(out, at + (j)) = v;                                      \
    if (whole) v = own - AT_##T(centre, j), v *= v;                 \
    v;                                                              \
})

/* With `whole` it makes a whole iteration on a weighted L1 norm and balls. The first two
   arguments are constants wherever this is inlined. Returns 0, or NaN if a result may not be
   finite. */
INLINE double run_dual_lane(const int count, const int whole, const DualPass *duals,
                            const Lane *lane)
{
    const Pass *pass = &duals->pass;
    const Ascent *ascent = &duals->ascent;
    const double *row[MOST_SOURCES];
    double weight[MOST_SOURCES], alarm = 0;
    for (int n = 0; n < count; n++) row[n] = lane->row[n], weight[n] = lane->weight[n];
    const i64 samples = pass->v.samples, d = pass->v.d, first = lane->user * samples;
    const double *a = pass->f.a + lane->user * d, *b = pass->f.b + lane->user * d;
    const double *x = duals->agreement.x + first * d, boost = duals->agreement.boost;
    double *z = duals->agreement.z + first * d, *out = lane->out, *scratch = lane->scratch;
    const i64 *index = ascent->draws.index + first;
    const Balls balls = ascent->balls;
    for (i64 s = 0, at = 0; s < samples; s++, at += d) {
        double alpha = whole ? pass->step.values[s * pass->step.stride] : 0;
        double sigma = duals->agreement.sigma[s], tau = duals->agreement.tau[s];
        const double *centre = NULL, *upcoming = NULL;
        i64 ball = whole ? index[s] : -1;
        if (whole) {
            i64 next = first + s + 1 == pass->v.users * samples ? ball : index[s + 1];
            centre = centre_of(balls, ball, d, out + at);
            upcoming = centre_of(balls, next, d, centre);
            if (s + 2 < samples) __builtin_prefetch(slot_of(ascent, first + s + 2, s + 2));
        }
#define FETCH_NEXT_CENTRE(j) if (whole) __builtin_prefetch(upcoming + (j))
        double total = SUM(DUAL_PLACE, FETCH_NEXT_CENTRE);
        alarm += total - total;
        if (ball < 0) continue;
        /* The prox above assumed that the ball's dual is zero and stays so, as it mostly does.
           If not, step that dual from the saved argument, and take the prox again. */
        if (total > balls.radii[ball] * balls.radii[ball] || *slot_of(ascent, first + s, s) >= 0) {
            ascend_ball(ascent, first + s, s, scratch, d);
            for (i64 j = 0; j < d; j++)
                out[at + j] = TOWARDS(double, b[j], scratch[j], alpha * a[j]);
        }
    }
    return alarm;
}

ROUTINE double agree(int count, const DualPass *duals, const Lane *lane)
{
#define AGREE(n) run_dual_lane(n, 0, duals, lane)
    FOR_EACH_COUNT(AGREE)
}

ROUTINE double iterate_on_l1_and_balls(int count, const DualPass *duals, const Lane *lane)
{
#define ITERATE(n) run_dual_lane(n, 1, duals, lane)
    FOR_EACH_COUNT(ITERATE)
}

ROUTINE double ascend_user(int count, Formula formula, const Pass *pass, Lane *lane)
{
    const DualPass *duals = (const DualPass *)pass;
    const Ascent *ascent = &duals->ascent;
    int same = duals->agreement.x == ascent->x && duals->agreement.z == ascent->z;
    if (same && formula == SOFT_L1 && !pass->index)
        return iterate_on_l1_and_balls(count, duals, lane);
    double alarm = duals->agreement.x ? agree(count, duals, lane) : keep(count, pass, lane);
    i64 samples = ascent->x ? pass->v.samples : 0;
    for (i64 s = 0, n = lane->user * samples; s < samples; s++, n++)
        if (ascent->draws.index[n] >= 0)
            ascend_ball(ascent, n, s, lane->out + s * pass->v.d, pass->v.d);
    if (formula == KEEP && !pass->index) return alarm;
    return alarm + move_user(from_itself(lane), formula, pass, lane);
}

ROUTINE int run_dual_pass(const DualPass *duals) { return for_each_user(&duals->pass, ascend_user); }
