/* LogUtility: weights, shift, and the least x of the domain. */

ROUTINE int log_utility_value(const Operator *f, const double *x, double *value)
{
    const double *weights = f->part[0], *shift = f->part[1];
    *value = 0;
    for (i64 j = 0; j < f->d; j++)
        if (weights[j] > 0) *value -= weights[j] * log(larger(0, x[j] + shift[j]));
    return FINE;
}

ROUTINE int log_utility_slope(const Operator *f, const double *x, Batch unused,
                              double *restrict slope)
{
    const double *weights = f->part[0], *shift = f->part[1];
    for (i64 j = 0; j < f->d; j++) {
        double amount = weights[j] > 0 ? x[j] + shift[j] : 1;
        if (amount <= 0) return UNSOLVED;
        slope[j] = -weights[j] / amount;
    }
    return FINE;
}

ROUTINE int log_utility_prox(const Operator *f, double *restrict x, Steps step)
{
    const double *weights = f->part[0], *shift = f->part[1], *least = f->part[2];
    for (i64 j = 0; j < f->d; j++) {
        if (weights[j] == 0) continue;
        double amount = x[j] + shift[j], product = STEP_AT(step, j) * weights[j];
        double large = (fabs(amount) + sqrt(amount * amount + 4 * product)) / 2;
        double small = product / (large == 0 ? 1 : large);
        x[j] = larger(least[j], amount > 0 ? x[j] + small : small - shift[j]);
    }
    return FINE;
}

KIND(log_utility, "Fd Fd Fd", log_utility_value, log_utility_slope, log_utility_prox)
