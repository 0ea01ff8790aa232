/* Projection onto balls. */

INLINE void pull_towards(double *restrict x, const double *centre, double shrink, i64 d)
{
    for (i64 j = 0; j < d; j++) x[j] = centre[j] + shrink * (x[j] - centre[j]);
}

/* Returns whether x moved, and adds how far to `travelled`. */
INLINE int project_ball(double *x, const double *centre, double radius, i64 d, double *travelled)
{
    double squared = squared_distance(x, centre, d);
    if (!(squared > radius * radius)) return 0;
    pull_towards(x, centre, radius / sqrt(squared), d);
    *travelled += sqrt(squared) - radius;
    return 1;
}

/* The cyclic projection skips balls that a bound shows to hold the point, which changes no bit.
   A user's samples lie near their mean p, and its centres c near their mean o. With u = x - p,

       |x - c|^2 = |p - c|^2 + |u|^2 + 2<u, p - o> - 2<u, c - o>
                <= |p - c|^2 + (|x - o|^2 - |p - o|^2) + 2 |u| |c - o|.

   Each squared length is enlarged by SAFETY, which is far more than its rounding error.
   Below, `reach` is |x - o|^2, `drift` is |u|, `spread` is 2 |c - o|, and `room` is the squared
   radius less the terms that do not depend on x. */
#define SAFETY 1e-9
#define FEWEST_SAMPLES_TO_BOUND 4

INLINE void mean_of(const double *rows, i64 count, i64 d, double *restrict mean)
{
    memset(mean, 0, d * sizeof *mean);
    for (i64 n = 0; n < count; n++)
        for (i64 j = 0; j < d; j++) mean[j] += rows[n * d + j];
    for (i64 j = 0; j < d; j++) mean[j] /= count;
}

INLINE void sweep_bounded(double *points, i64 samples, i64 d, const double *centres,
                          const double *radii, i64 count, double *travelled, double *work)
{
    double *p = work, *o = p + d, *room = o + d, *spread = room + count;
    mean_of(points, samples, d, p);
    mean_of(centres, count, d, o);
    double offset = (1 - SAFETY) * squared_distance(p, o, d);
    for (i64 n = 0; n < count; n++) {
        room[n] = (1 - SAFETY) * radii[n] * radii[n] + offset
                  - (1 + SAFETY) * squared_distance(p, centres + n * d, d);
        spread[n] = (2 + SAFETY) * sqrt(squared_distance(o, centres + n * d, d));
    }
    for (double *x = points; x < points + samples * d; x += d, travelled++)
        /* The inner loop breaks when x has moved, to bring `reach` and `drift` up to date. */
        for (i64 n = 0; n < count; n++) {
            double reach = (1 + SAFETY) * squared_distance(x, o, d);
            double drift = sqrt(squared_distance(x, p, d));
            for (; n < count; n++)
                if (!(reach + drift * spread[n] <= room[n])
                    && project_ball(x, centres + n * d, radii[n], d, travelled))
                    break;
        }
}

ROUTINE int sweep_balls(Block v, const i64 *starts, Balls balls, double *travelled)
{
    i64 d = v.d;
    for (i64 i = 0; i < v.users; i++, travelled += v.samples) {
        i64 count = starts[i + 1] - starts[i];
        const double *centres = balls.centres + starts[i] * d, *radii = balls.radii + starts[i];
        if (v.samples < FEWEST_SAMPLES_TO_BOUND || count < 2) {
            for (i64 s = 0; s < v.samples; s++)
                for (i64 n = 0; n < count; n++)
                    project_ball(point(v, i, s), centres + n * d, radii[n], d, travelled + s);
            continue;
        }
        double *work = malloc(2 * (d + count) * sizeof *work);
        if (!work) return NO_MEMORY;
        sweep_bounded(point(v, i, 0), v.samples, d, centres, radii, count, travelled, work);
        free(work);
    }
    return FINE;
}
