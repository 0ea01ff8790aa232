/* Scaled: f, factor.  Shifted: f, centre.  Sliced: f, coordinates. */

ROUTINE int scaled_value(const Operator *f, const double *x, double *value)
{
    TRY(value_of(f->part[0], x, value));
    *value *= NUMBER(f, 1);
    return FINE;
}

ROUTINE int scaled_slope(const Operator *f, const double *x, Batch batch, double *slope)
{
    const double factor = NUMBER(f, 1);
    TRY(slope_of(f->part[0], x, batch, slope));
    for (i64 j = 0; j < f->d; j++) slope[j] *= factor;
    return FINE;
}

ROUTINE int scaled_prox(const Operator *f, double *x, Steps step)
{
    const double factor = NUMBER(f, 1);
    const i64 count = step.stride ? f->d : 1;
    if (factor == 0) return FINE;
    WORK(double, scaled, count);
    for (i64 j = 0; j < count; j++) scaled[j] = factor * step.values[j];
    return prox_of(f->part[0], x, (Steps){scaled, step.stride});
}

KIND(scaled, "Od F", scaled_value, scaled_slope, scaled_prox)

INLINE double *less_centre(const Operator *f, const double *x, double *out)
{
    const double *centre = f->part[1];
    for (i64 j = 0; j < f->d; j++) out[j] = x[j] - centre[j];
    return out;
}

ROUTINE int shifted_value(const Operator *f, const double *x, double *value)
{
    WORK(double, moved, f->d);
    return value_of(f->part[0], less_centre(f, x, moved), value);
}

ROUTINE int shifted_slope(const Operator *f, const double *x, Batch batch, double *slope)
{
    WORK(double, moved, f->d);
    return slope_of(f->part[0], less_centre(f, x, moved), batch, slope);
}

ROUTINE int shifted_prox(const Operator *f, double *x, Steps step)
{
    TRY(prox_of(f->part[0], less_centre(f, x, x), step));
    add_multiple(x, 1, f->part[1], f->d);
    return FINE;
}

KIND(shifted, "Od Fd", shifted_value, shifted_slope, shifted_prox)

INLINE double *take_slice(const Operator *f, const double *x, double *slice)
{
    const i64 *coordinates = f->part[1];
    for (i64 n = 0; n < f->length[1]; n++) slice[n] = x[coordinates[n]];
    return slice;
}

INLINE void put_slice(const Operator *f, const double *slice, double *x)
{
    const i64 *coordinates = f->part[1];
    for (i64 n = 0; n < f->length[1]; n++) x[coordinates[n]] = slice[n];
}

ROUTINE int sliced_value(const Operator *f, const double *x, double *value)
{
    WORK(double, slice, f->length[1]);
    return value_of(f->part[0], take_slice(f, x, slice), value);
}

ROUTINE int sliced_slope(const Operator *f, const double *x, Batch batch, double *slope)
{
    WORK(double, slice, f->length[1]);
    WORK(double, own_slope, f->length[1]);
    TRY(slope_of(f->part[0], take_slice(f, x, slice), batch, own_slope));
    memset(slope, 0, f->d * sizeof *slope);
    put_slice(f, own_slope, slope);
    return FINE;
}

ROUTINE int sliced_prox(const Operator *f, double *x, Steps step)
{
    WORK(double, slice, f->length[1]);
    WORK(double, own_steps, f->length[1]);
    if (step.stride) step.values = take_slice(f, step.values, own_steps);
    TRY(prox_of(f->part[0], take_slice(f, x, slice), step));
    put_slice(f, slice, x);
    return FINE;
}

KIND(sliced, "On In", sliced_value, sliced_slope, sliced_prox)
