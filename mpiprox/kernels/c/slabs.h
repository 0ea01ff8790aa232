/* Projection onto slabs with unit normals, dense or sparse. */

/* The activity <normal, x>. */
INLINE double level_of(const double *x, Slabs slabs, i64 slab)
{
    i64 begin = slabs.ends[slab], end = slabs.ends[slab + 1];
    if (!slabs.columns) return dot(slabs.normals + begin, x, end - begin);
    double level = 0;
    for (i64 e = begin; e < end; e++) level += slabs.normals[e] * x[slabs.columns[e]];
    return level;
}

/* By how much the activity lies above its upper bound, or, if negative, below its lower one. */
INLINE double excess_of(double level, Slabs slabs, i64 slab)
{
    return level - smaller(larger(level, slabs.bounds[2 * slab]), slabs.bounds[2 * slab + 1]);
}

INLINE void add_normal(double *restrict x, double multiple, Slabs slabs, i64 slab)
{
    i64 begin = slabs.ends[slab], end = slabs.ends[slab + 1];
    if (slabs.columns)
        for (i64 e = begin; e < end; e++) x[slabs.columns[e]] += multiple * slabs.normals[e];
    else
        for (i64 e = begin; e < end; e++) x[e - begin] += multiple * slabs.normals[e];
}

/* Returns how far x moved. */
INLINE double project_slab(double *x, Slabs slabs, i64 slab)
{
    double excess = excess_of(level_of(x, slabs, slab), slabs, slab);
    if (excess != 0) add_normal(x, -excess, slabs, slab);
    return fabs(excess);
}

ROUTINE void project_slabs(Block v, const i64 *index, Slabs slabs)
{
    for (i64 n = 0; n < v.users * v.samples; n++)
        if (index[n] >= 0) project_slab(v.data + n * v.d, slabs, index[n]);
}

ROUTINE void sweep_slabs(Block v, const i64 *starts, Slabs slabs, double *travelled)
{
    for (i64 i = 0; i < v.users; i++)
        for (i64 s = 0; s < v.samples; s++, travelled++)
            for (i64 slab = starts[i]; slab < starts[i + 1]; slab++)
                *travelled += project_slab(point(v, i, s), slabs, slab);
}
