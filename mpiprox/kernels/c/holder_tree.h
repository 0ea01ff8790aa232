/* Going up and down the trees of parallel/holder_tree.py. twins.py explains the arguments. */

INLINE void combine_with(const i64 width, const int by_maximum, Tree tree, const i64 *starts,
                         const i64 *sources, i64 count, double *out)
{
#define SOURCE(e) ((sources[e] < tree.held ? tree.values + sources[e] * width \
                                           : tree.nodes + (sources[e] - tree.held) * width)[j])
    for (i64 n = 0; n < count; n++)
        for (i64 j = 0; j < width; j++) {
            double result = SOURCE(starts[n]);
            for (i64 e = starts[n] + 1; e < starts[n + 1]; e++) {
                double term = SOURCE(e);
                if (!by_maximum) result += term;
                else if (term > result || term != term) result = term;
            }
            out[n * width + j] = result;
        }
#undef SOURCE
}

ROUTINE void combine_nodes(Tree tree, const i64 *starts, const i64 *sources, i64 count,
                           int by_maximum, double *out)
{
    if (tree.width == 1 && !by_maximum) combine_with(1, 0, tree, starts, sources, count, out);
    else combine_with(tree.width, by_maximum, tree, starts, sources, count, out);
}

ROUTINE void spread_nodes(Tree tree, const i64 *places, const i64 *roots, i64 count)
{
    if (tree.width == 1)
        for (i64 n = 0; n < count; n++) tree.values[places[n]] = tree.nodes[roots[n]];
    else
        for (i64 n = 0; n < count; n++)
            memcpy(tree.values + places[n] * tree.width, tree.nodes + roots[n] * tree.width,
                   tree.width * sizeof *tree.nodes);
}
