/* One of Balls, inside another operator: radius, centre. */

ROUTINE int ball_project(const Operator *f, double *x, Steps unused)
{
    const double radius = NUMBER(f, 0), *centre = f->part[1];
    double length = sqrt(squared_distance(x, centre, f->d));
    if (length > radius) pull_towards(x, centre, radius / length, f->d);
    return FINE;
}

KIND(ball, "F Fd", .prox = ball_project)
