/* The one loop behind the average, the separable steps and the projection onto balls.

   Run alone or together they do the same arithmetic. Together they load and store each number
   once, and the drawn centre arrives from memory while the average is taken. */

#define MOST_SOURCES 7

typedef enum { KEEP, SOFT_L1, SOFT_GENERAL, SHIFT, SLOPE_L1, SLOPE_GENERAL, DUAL } Formula;

/* One user's part of a pass. */
typedef struct {
    const double *row[MOST_SOURCES];
    double weight[MOST_SOURCES], *out, *shrink;
    i64 user;
} Lane;

/* b, clipped to within `threshold` of v. A NaN in v survives. */
#define TOWARDS(T, b, v, threshold) MIN_##T(MAX_##T(b, (v) - (threshold)), (v) + (threshold))

#define ONE_PLACE(T, j) ({                                                                    \
    T v = weight[0] * AT_##T(row[0], at + (j));                                               \
    for (int n = 1; n < count; n++) v += weight[n] * AT_##T(row[n], at + (j));                \
    if (formula == SOFT_L1) {                                                                 \
        T threshold = alpha * AT_##T(a, j);                                                   \
        v = TOWARDS(T, AT_##T(b, j), v, threshold);                                           \
    } else if (formula == SOFT_GENERAL) {                                                     \
        T threshold = alpha * AT_##T(a, j) * AT_##T(shrink, j);                               \
        v = (v - alpha * AT_##T(linear, j)) * AT_##T(shrink, j);                              \
        v = TOWARDS(T, AT_##T(b, j), v, threshold);                                           \
    } else if (formula == SHIFT) {                                                            \
        v -= alpha * AT_##T(linear, j);                                                       \
    } else if (formula == SLOPE_L1) {                                                         \
        v -= alpha * SIGNED_##T(AT_##T(a, j), v - AT_##T(b, j));                              \
    } else if (formula == SLOPE_GENERAL) {                                                    \
        T smooth = AT_##T(linear, j) + AT_##T(square, j) * v;                                 \
        v -= alpha * (SIGNED_##T(AT_##T(a, j), v - AT_##T(b, j)) + smooth);                   \
    } else if (formula == DUAL) {                                                             \
        T own = AT_##T(x, at + (j)), change = sigma * (own - v);                              \
        T dual = AT_##T(z, at + (j)) + change;                                                \
        AT_##T(z, at + (j)) = dual;                                                           \
        v = own - alpha * (dual + boost * change);                                            \
    }                                                                                         \
    AT_##T(out, at + (j)) = v;                                                                \
    if (onto_ball) v -= AT_##T(centre, j), v *= v;                                            \
    v;                                                                                        \
})

/* The first three arguments are constants wherever this is inlined. Returns 0, or NaN if a result
   may not be finite. */
INLINE double run_lane(const int count, const Formula formula, const int onto_ball,
                       const Pass *pass, const Lane *lane)
{
    const double *row[MOST_SOURCES];
    double weight[MOST_SOURCES], alarm = 0, prepared = NAN;
    for (int n = 0; n < count; n++) row[n] = lane->row[n], weight[n] = lane->weight[n];
    /* With nothing but the average to take, a user's samples are one long point. */
    int whole = formula == KEEP && !onto_ball;
    const i64 samples = whole ? 1 : pass->v.samples, d = pass->v.d * (whole ? pass->v.samples : 1);
    const i64 first = lane->user * samples, own = lane->user * d;
    const double *a = pass->f.a + own, *b = pass->f.b + own;
    const double *linear = pass->f.linear + own, *square = pass->f.square + own;
    const double *x = pass->agreement.x + first * d, boost = pass->agreement.boost;
    double *z = pass->agreement.z + first * d, *out = lane->out, *shrink = lane->shrink;
    for (i64 s = 0, at = 0; s < samples; s++, at += d) {
        double alpha = formula == KEEP ? 0 : pass->step.values[s * pass->step.stride];
        double sigma = formula == DUAL ? pass->agreement.sigma[s] : 0;
        if (formula == SOFT_GENERAL && alpha != prepared) {
            for (i64 j = 0; j < d; j++) shrink[j] = 1 / (1 + alpha * square[j]);
            prepared = alpha;
        }
        const double *centre = NULL, *upcoming = NULL;
        i64 ball = onto_ball ? pass->index[first + s] : -1;
        if (onto_ball) {
            int last = first + s + 1 == pass->v.users * samples;
            i64 next = last ? ball : pass->index[first + s + 1];
            centre = ball < 0 ? out + at : pass->balls.centres + ball * d;
            upcoming = next < 0 ? centre : pass->balls.centres + next * d;
        }
#define FETCH_UPCOMING(j) if (onto_ball) __builtin_prefetch(upcoming + (j))
        double total = SUM(ONE_PLACE, FETCH_UPCOMING);
        alarm += total - total;
        if (ball >= 0 && total > pass->balls.radii[ball] * pass->balls.radii[ball])
            pull_towards(out + at, centre, pass->balls.radii[ball] / sqrt(total), d);
    }
    return alarm;
}

#define FOR_COUNT(n, formula, onto_ball) \
    case n: return run_lane(n, formula, onto_ball, pass, lane);
#define DEFINE_LANE(name, formula, onto_ball)                                   \
    ROUTINE double name(int count, const Pass *pass, const Lane *lane)          \
    {                                                                           \
        switch (count) {                                                        \
            FOR_COUNT(1, formula, onto_ball) FOR_COUNT(2, formula, onto_ball)   \
            FOR_COUNT(3, formula, onto_ball) FOR_COUNT(4, formula, onto_ball)   \
            FOR_COUNT(5, formula, onto_ball) FOR_COUNT(6, formula, onto_ball)   \
            default: return run_lane(MOST_SOURCES, formula, onto_ball, pass, lane); \
        }                                                                       \
    }
DEFINE_LANE(keep, KEEP, 0)
DEFINE_LANE(soft_l1, SOFT_L1, 0)
DEFINE_LANE(soft_l1_onto_ball, SOFT_L1, 1)
DEFINE_LANE(soft_general, SOFT_GENERAL, 0)
DEFINE_LANE(shift, SHIFT, 0)
DEFINE_LANE(slope_l1, SLOPE_L1, 0)
DEFINE_LANE(slope_l1_onto_ball, SLOPE_L1, 1)
DEFINE_LANE(slope_general, SLOPE_GENERAL, 0)
DEFINE_LANE(dual, DUAL, 0)

INLINE int any_nonzero(const double *values, i64 d)
{
    i64 found = 0;
    for (i64 j = 0; j < d; j++) found |= -(i64)(values[j] != 0);
    return found != 0;
}

/* It depends on the user's own coefficients alone, never on the other users of the block. */
INLINE Formula formula_for(const Pass *pass, i64 user)
{
    if (pass->move == STAY || pass->move == AGREE) return pass->move == STAY ? KEEP : DUAL;
    i64 d = pass->v.d, own = user * d;
    int curved = pass->f.linear && any_nonzero(pass->f.square + own, d);
    if (!curved && !(pass->f.linear && any_nonzero(pass->f.linear + own, d)))
        return pass->move == PROX ? SOFT_L1 : SLOPE_L1;
    if (!curved && !any_nonzero(pass->f.a + own, d)) return SHIFT;
    return pass->move == PROX ? SOFT_GENERAL : SLOPE_GENERAL;
}

/* Fills the lane with the user's last few sources, and returns how many. Earlier ones are added
   up first, and their sum is the first of the few. */
INLINE int gather_sources(const Pass *pass, Lane *lane)
{
    const Neighbours *from = &pass->from;
    i64 length = pass->v.samples * pass->v.d;
    int count = 0;
    if (from->own)
        for (i64 link = from->starts[lane->user]; link < from->starts[lane->user + 1]; link++) {
            if (count == MOST_SOURCES) {
                keep(count, pass, lane);
                lane->row[0] = lane->out, lane->weight[0] = 1, count = 1;
            }
            i64 source = from->sources[link], past_own = source - from->count;
            lane->row[count] = past_own < 0 ? from->own + source * length
                                            : from->received + past_own * length;
            lane->weight[count++] = from->weights[link];
        }
    if (count) return count;
    if (from->own) memset(lane->out, 0, length * sizeof *lane->out);
    lane->row[0] = lane->out, lane->weight[0] = 1;
    return 1;
}

ROUTINE int run_pass(const Pass *pass)
{
    static double (*const lanes[])(int, const Pass *, const Lane *) = {
        keep, soft_l1, soft_general, shift, slope_l1, slope_general, dual,
    };
    Lane lane = {.shrink = pass->f.linear ? malloc(pass->v.d * sizeof(double) + 1) : NULL};
    if (pass->f.linear && !lane.shrink) return NO_MEMORY;
    double alarm = 0;
    for (lane.user = 0; lane.user < pass->v.users; lane.user++) {
        lane.out = point(pass->v, lane.user, 0);
        int count = gather_sources(pass, &lane);
        Formula formula = formula_for(pass, lane.user);
        if (pass->index && (formula == SOFT_L1 || formula == SLOPE_L1)) {
            alarm += (formula == SOFT_L1 ? soft_l1_onto_ball : slope_l1_onto_ball)(count, pass, &lane);
            continue;
        }
        if (pass->from.own || formula != KEEP) alarm += lanes[formula](count, pass, &lane);
        lane.row[0] = lane.out, lane.weight[0] = 1;
        if (pass->index) run_lane(1, KEEP, 1, pass, &lane);
    }
    free(lane.shrink);
    return alarm == 0 ? FINE : NOT_FINITE;
}
