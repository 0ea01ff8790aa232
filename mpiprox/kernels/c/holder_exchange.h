/* The steps of parallel/holder_exchange.py. twins.py explains the arguments. */

INLINE void combine_with(const i64 width, const int by_maximum, Nodes all, const i64 *starts,
                         const i64 *sources, const double *weights, i64 count, double *out)
{
#define SOURCE(e) (sources[e] < all.held ? all.values + sources[e] * width \
                                          : all.nodes + (sources[e] - all.held) * width)
#define TERM(e, j) (weights ? weights[e] * SOURCE(e)[j] : SOURCE(e)[j])
    for (i64 n = 0; n < count; n++) {
        double single, *restrict result = width == 1 ? &single : out + n * width;
        for (i64 j = 0; j < width; j++) result[j] = TERM(starts[n], j);
        for (i64 e = starts[n] + 1; e < starts[n + 1]; e++)
            for (i64 j = 0; j < width; j++) {
                double term = TERM(e, j);
                if (!by_maximum) result[j] += term;
                else if (term > result[j] || term != term) result[j] = term;
            }
        if (width == 1) out[n] = single;
    }
#undef SOURCE
#undef TERM
}

/* The usual cases are compiled with their constants. */
ROUTINE void combine_nodes(Nodes all, const i64 *starts, const i64 *sources, const double *weights,
                           i64 count, int by_maximum, double *out)
{
    if (by_maximum) combine_with(all.width, 1, all, starts, sources, NULL, count, out);
    else if (all.width > 1) combine_with(all.width, 0, all, starts, sources, weights, count, out);
    else if (weights) combine_with(1, 0, all, starts, sources, weights, count, out);
    else combine_with(1, 0, all, starts, sources, NULL, count, out);
}

ROUTINE void spread_nodes(Nodes all, const i64 *places, const i64 *roots, i64 count)
{
    if (all.width == 1)
        for (i64 n = 0; n < count; n++) all.values[places[n]] = all.nodes[roots[n]];
    else
        for (i64 n = 0; n < count; n++)
            memcpy(all.values + places[n] * all.width, all.nodes + roots[n] * all.width,
                   all.width * sizeof *all.nodes);
}
