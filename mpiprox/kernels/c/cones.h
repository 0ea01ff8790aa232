/* Projections onto cones. cone_twins.py explains them, under the same names. */

enum { SECOND_ORDER, EXPONENTIAL, POWER, SEMIDEFINITE };

#define NEGLIGIBLE 0x1p-60
#define SMALLEST 1e-300
#define MOST_RATIO 64.0
#define MOST_LOG_ODDS 90.0
#define MOST_ROOT_STEPS 100
#define LAST_ROOT_STEP 1e-6

INLINE double unit_of(const double *v, i64 size)
{
    double largest = DBL_MIN;
    for (i64 j = 0; j < size; j++) largest = larger(fabs(v[j]), largest);
    return with_bits(bits_of(largest) >> 52 << 52);
}

INLINE void onto_second_order(double *v, i64 size)
{
    const double unit = unit_of(v, size), inverse = 1 / unit, height = v[0] * inverse;
    double squared = 0;
    for (i64 j = 1; j < size; j++) squared += (v[j] * inverse) * (v[j] * inverse);
    double length = sqrt(squared);
    if (length <= height) return;
    if (length <= -height) {
        memset(v, 0, size * sizeof *v);
        return;
    }
    double rim = (length + height) / 2, share = rim / length;
    v[0] = rim * unit;
    for (i64 j = 1; j < size; j++) v[j] *= share;
}

typedef struct { double x, y, z; } Triple;
/* A function's value and first two derivatives, and the rounding error of the value. */
typedef struct { double value, slope, curvature, noise; } Expansion;
typedef Expansion Equation(double t, Triple v, double power);

INLINE double step_to_root(Expansion f)
{
    double newton = -f.value / f.slope, rate = f.curvature / f.slope, bend = rate * newton;
    if (fabs(bend) < 0.25) return newton / (1 + bend / 2);
    return log_of(larger(1 + bend, 0x1p-20)) / rate;
}

INLINE double root_of(Equation equation, Triple v, double power, double first, double last)
{
    double t = clipped(0, first, last), below = -INFINITY, above = INFINITY;
    for (int count = 0; count < MOST_ROOT_STEPS; count++) {
        Expansion f = equation(t, v, power);
        if (fabs(f.value) <= f.noise) break;
        if (f.value < 0) below = t;
        else above = t;
        double next = clipped(t + step_to_root(f), first, last);
        if (fabs(next - t) <= LAST_ROOT_STEP) return next;
        t = below < next && next < above ? next : (below + above) / 2;
    }
    return t;
}

INLINE Expansion exponential_equation(double ratio, Triple v, double unused)
{
    double inverse = 1 / (ratio * (ratio - 1) + 1), rise = 2 * ratio - 1;
    double a = ((ratio - 1) * v.x + v.y) * inverse, b = (v.x - ratio * v.y) * inverse;
    double da = (v.x - a * rise) * inverse, db = (-v.y - b * rise) * inverse;
    double dda = -2 * (a + da * rise) * inverse, ddb = -2 * (b + db * rise) * inverse;
    Fraction e = exp_fraction(ratio);
    double up = e.above / e.below, down = e.below / e.above;
    return (Expansion){
        .value = a * up - b * down - v.z,
        .slope = (a + da) * up + (b - db) * down,
        .curvature = (a + 2 * da + dda) * up - (b - 2 * db + ddb) * down,
    };
}

/* Whether y exp(x / y) <= z, with y and z positive. */
INLINE int is_under_exponential(double x, double y, double z)
{
    return y > 0 && z > 0 && x <= 700 * y && y * exp_of(larger(x / y, -700)) <= z;
}

/* The next two functions get a point whose largest entry is about 1. They return 0 if it lies in
   the cone, and else project it. */
INLINE int move_onto_exponential(Triple *v)
{
    const double x = v->x, y = v->y, z = v->z;
    if (is_under_exponential(x, y, z)) return 0;
    double first = x > 0 ? larger(1 - y / x, -MOST_RATIO) : -MOST_RATIO;
    double last = y > 0 ? smaller(x / y, MOST_RATIO) : MOST_RATIO;
    if (is_under_exponential(y - x, x, -z)) {
        *v = (Triple){0, 0, 0};
    } else if (larger(x, y) <= NEGLIGIBLE || first >= MOST_RATIO) {
        *v = (Triple){smaller(x, 0), 0, larger(z, 0)};
    } else if (last <= -MOST_RATIO) {
        v->z = y * exp_of(larger(x / y, -700));
    } else {
        double ratio = root_of(exponential_equation, *v, 0, first, last), up = exp_of(ratio);
        double along = larger(ratio * x + y + up * z, 0) / (ratio * ratio + 1 + up * up);
        *v = (Triple){along * ratio, along, along * up};
    }
    return 1;
}

/* The positive p with p (p - x) = product, and p - x, both without cancellation. */
typedef struct { double point, move; } Lifted;

INLINE Lifted lifted(double x, double product)
{
    product = larger(product, SMALLEST);
    double large = (fabs(x) + sqrt(x * x + 4 * product)) / 2, small = product / large;
    return x > 0 ? (Lifted){large, small} : (Lifted){small, large};
}

typedef struct { double kept, lost; Lifted x, y; } Candidate;

INLINE Candidate power_candidate(double log_odds, Triple v, double power)
{
    Fraction odds = exp_fraction(log_odds);
    double inverse = 1 / (odds.above + odds.below);
    double kept = odds.above * inverse, lost = odds.below * inverse;
    double product = kept * lost * (v.z * v.z);
    return (Candidate){kept, lost, lifted(v.x, power * product), lifted(v.y, (1 - power) * product)};
}

INLINE Expansion power_equation(double log_odds, Triple v, double power)
{
    Candidate c = power_candidate(log_odds, v, power);
    const Lifted sides[2] = {c.x, c.y};
    const double weights[2] = {power, 1 - power}, per_height = 1 / (c.kept * fabs(v.z));
    double value = 0, size = 1, moved = 0, stayed = 0, turn = 0;
    for (int n = 0; n < 2; n++) {
        double term = weights[n] * log_of(sides[n].point * per_height);
        double inverse = 1 / (sides[n].point + sides[n].move);
        double move = sides[n].move * inverse, stay = sides[n].point * inverse;
        value -= term;
        size += fabs(term);
        moved += weights[n] * move;
        stayed += weights[n] * stay;
        turn += weights[n] * move * stay * (stay - move);
    }
    double lead = c.kept - c.lost;
    return (Expansion){
        .value = value,
        .slope = stayed * c.lost + moved * c.kept,
        .curvature = (moved - stayed) * c.kept * c.lost - turn * lead * lead,
        .noise = 2 * DBL_EPSILON * size,
    };
}

/* Whether x^power y^(1 - power) >= |z|, with x and y positive. */
INLINE int is_under_mean(double x, double y, double z, double power)
{
    if (x <= 0 || y <= 0) return 0;
    double height = larger(fabs(z), SMALLEST);
    double of_x = log_of(clipped(x / height, SMALLEST, 1 / SMALLEST));
    double of_y = log_of(clipped(y / height, SMALLEST, 1 / SMALLEST));
    return power * of_x + (1 - power) * of_y >= 0;
}

INLINE int move_onto_power(Triple *v, double power)
{
    const double x = v->x, y = v->y, z = v->z;
    if (is_under_mean(x, y, z, power)) return 0;
    if (is_under_mean(-x / power, -y / (1 - power), z, power)) {
        *v = (Triple){0, 0, 0};
    } else if (fabs(z) <= NEGLIGIBLE) {
        *v = (Triple){larger(x, 0), larger(y, 0), 0};
    } else {
        double log_odds = root_of(power_equation, *v, power, -MOST_LOG_ODDS, MOST_LOG_ODDS);
        Candidate c = power_candidate(log_odds, *v, power);
        *v = (Triple){c.x.point, c.y.point, c.kept * z};
    }
    return 1;
}

INLINE void onto_cone_of_three(double *v, i64 kind, double power)
{
    const double unit = unit_of(v, 3), inverse = 1 / unit;
    Triple p = {v[0] * inverse, v[1] * inverse, v[2] * inverse};
    if (isnan(p.x + p.y + p.z)) p = (Triple){NAN, NAN, NAN};
    else if (!(kind == POWER ? move_onto_power(&p, power) : move_onto_exponential(&p))) return;
    v[0] = p.x * unit;
    v[1] = p.y * unit;
    v[2] = p.z * unit;
}

ROUTINE void project_cones(double *v, Cones cones)
{
    for (i64 n = 0; n < cones.count; n++) {
        double *own = v + cones.starts[n];
        if (cones.kinds[n] == SECOND_ORDER)
            onto_second_order(own, cones.starts[n + 1] - cones.starts[n]);
        else if (cones.kinds[n] != SEMIDEFINITE)
            onto_cone_of_three(own, cones.kinds[n], cones.powers[n]);
    }
}
