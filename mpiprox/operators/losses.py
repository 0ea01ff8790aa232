"""Losses summed over a user's rows. Their proxes are solved for, to a checked tolerance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, nonnegative_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, padded
from mpiprox.operators.linear_map import LinearMap, MatrixLike
from mpiprox.operators.objective import Objective, Step, Use, is_by_coordinate, unsolved

if TYPE_CHECKING:
    from cvxpy import Expression

#: The error allowed in a prox's optimality condition, relative to ‖x‖ + step Σ ‖row‖.
TOLERANCE = 1e-12
_EPSILON = float(np.finfo(np.float64).eps)
#: A close line search ends where the slope is at most this share of that at its start.
_FLATNESS = 1e-3
# LAPACK solves larger Newton systems faster than the kernels do.
_LARGEST_COMPILED_SYSTEM = 128


class _RowLoss(Objective):
    """Σ_r φ_r(⟨row_r, x⟩) for scalar losses φ_r. A subclass solves for the prox in `_solve`."""

    lipschitz = True

    def __init__(self, rows: MatrixLike) -> None:
        self.rows = LinearMap(rows)
        self.dimension = self.rows.columns

    def _signs(self, labels: ArrayLike) -> Floats:
        signs = self.rows.one_per_row("labels", labels)
        if (np.abs(signs) != 1).any():
            raise InputError(f"labels must be −1 or 1, not {signs[np.abs(signs) != 1][0]:g}")
        return signs

    def prox(self, x: Floats, step: Step) -> Floats:
        if not is_by_coordinate(step):
            return self._solve(self.rows.dense, x, float(step))
        # In the variables x_j / √step_j, every coordinate has the step 1.
        stretch = np.sqrt(step)
        return stretch * self._solve(self.rows.dense * stretch, x / stretch, 1)

    def _solve(self, rows: Floats, x: Floats, step: float) -> Floats:
        """The prox of the same loss on these rows."""
        raise NotImplementedError

    def _binding_of_rows(self, use: Use) -> Binding:
        if use == "value":
            return self.rows.binding()
        return (LinearMap(self.rows.dense) if use == "prox" else self.rows).binding_with_panels()


class KinkedLoss(_RowLoss):
    """Σ_r max(low_r t_r, high_r t_r), where t = rows x − kinks."""

    steps_by_coordinate = True
    _knows_its_smoothness = True
    kinks: Floats
    low: Floats
    high: Floats

    def value(self, x: Floats) -> Any:
        t = self.rows(x) - self.kinks
        return np.maximum(self.low * t, self.high * t).sum()

    def subgradient(self, x: Floats) -> Floats:
        t = self.rows(x) - self.kinks
        return self.rows.transpose(self.low * (t < 0) + self.high * (t > 0))

    def _solve(self, rows: Floats, x: Floats, step: float) -> Floats:
        """An active-set method on the dual. The prox is y = x − step rowsᵀ duals.

        At the optimum, a row's dual is `high` if t > 0, `low` if t < 0, and anywhere between if
        t = 0. The `active` rows have t = 0. Each step moves the dual of the most violated `row`,
        and the active duals so that their t stay 0. It ends when that row reaches its kink and
        becomes active, or when a dual reaches its bound.
        """
        low, high = self.low, self.high
        lengths = np.sqrt((rows * rows).sum(axis=1))
        sizes = lengths * (np.sqrt(x @ x) + step * lengths.sum()) + np.abs(self.kinks)
        tolerance = TOLERANCE * sizes
        duals = np.where(rows @ x > self.kinks, high, low)
        active: list[int] = []
        row = None
        for _ in range(100 * (len(rows) + 1)):
            y = x - step * (duals @ rows)
            t = rows @ y - self.kinks
            if row is None:
                violated = np.where(t > 0, duals < high, duals > low) & (np.abs(t) > tolerance)
                if not violated.any():
                    return y
                row = int(np.argmax(violated * np.abs(t) / np.maximum(lengths, 1e-300)))
                active = [other for other in active if other != row]
            # Split the row into a combination of the active rows and a part orthogonal to them.
            shares = np.linalg.lstsq(rows[active].T, rows[row])[0] if active else np.empty(0)
            orthogonal = rows[row] - shares @ rows[active]
            moving = [*active, row]
            rates = np.copysign(1, t[row]) * np.append(-shares, 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                bounds = np.where(rates > 0, high[moving], low[moving])
                room = np.where(rates != 0, (bounds - duals[moving]) / rates, np.inf)
                to_kink = abs(t[row]) / (step * (orthogonal @ orthogonal))
            first = int(room.argmin())
            duals[moving] += rates * min(room[first], to_kink)
            if to_kink < room[first]:
                active = moving
                row = None
                continue
            duals[moving[first]] = bounds[first]
            if first == len(active):
                row = None
            else:
                del active[first]
        raise unsolved(self)

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        t = self.rows.matrix @ x - self.kinks
        return self.low @ t + (self.high - self.low) @ cvxpy.pos(t)

    def _bind(self, use: Use, d: int) -> Binding:
        by_row = padded(self.kinks), padded(self.low), padded(self.high)
        return bind("kinked_loss", d, self._binding_of_rows(use), *by_row)


class AbsoluteDeviation(KinkedLoss):
    """f(x) = Σ_r |⟨rows_r, x⟩ − targets_r|. An active-set method solves for the prox.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d).
        targets: Of shape (n,), or one number for all.
    """

    def __init__(self, rows: MatrixLike, targets: ArrayLike) -> None:
        super().__init__(rows)
        self.kinks = self.rows.one_per_row("targets", targets)
        self.high = np.ones(self.rows.rows)
        self.low = -self.high


class Hinge(KinkedLoss):
    """f(x) = Σ_r max(0, 1 − labels_r ⟨rows_r, x⟩). An active-set method solves for the prox.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d).
        labels: Of shape (n,), each −1 or 1.
    """

    def __init__(self, rows: MatrixLike, labels: ArrayLike) -> None:
        super().__init__(rows)
        self.kinks = self._signs(labels)
        self.low, self.high = np.minimum(-self.kinks, 0), np.maximum(-self.kinks, 0)


class PositiveParts(KinkedLoss):
    """f(x) = Σ_r max(0, ⟨row_r, x⟩ − kink_r)."""

    def __init__(self, rows: MatrixLike, kinks: ArrayLike) -> None:
        super().__init__(rows)
        self.kinks = self.rows.one_per_row("kinks", kinks)
        self.low, self.high = np.zeros(self.rows.rows), np.ones(self.rows.rows)


class _SmoothLoss(_RowLoss):
    """The φ_r have a bounded second derivative. Newton's method solves for the prox."""

    #: Whether the φ_r″ jump. Newton's steps may then go round in a circle unless each goes down,
    #: and crawl unless each ends inside the bend that stops it, where the next Hessian sees that.
    _has_sharp_bends = False

    def _derivatives(self, activities: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """φ_r′ for those rows, at their activities ⟨row_r, x⟩."""
        raise NotImplementedError

    def _curvatures(self, derivatives: Floats) -> Floats:
        """Each φ_r″, where φ_r′ has that value."""
        raise NotImplementedError

    def _steepest(self, activities: Floats) -> float:
        """The size of the derivatives, to which the tolerance of a prox from here refers."""
        return 1

    def subgradient(self, x: Floats) -> Floats:
        return self.rows.transpose(self._derivatives(self.rows(x)))

    def _solve(self, rows: Floats, x: Floats, step: float) -> Floats:
        """Damped Newton steps on y − x + step ∇f(y) = 0, whose residual bounds the error in y."""
        lengths = np.sqrt((rows * rows).sum(axis=1))
        tolerance = TOLERANCE * (np.sqrt(x @ x) + step * self._steepest(rows @ x) * lengths.sum())

        def residual(y: Floats) -> Floats:
            return y - x + step * self._derivatives(rows @ y) @ rows

        y = x.astype(np.float64)
        for _ in range(500):
            curvatures = step * self._curvatures(self._derivatives(rows @ y))
            rounding = _EPSILON * (curvatures * lengths) @ (abs(rows) @ abs(y))
            allowed = max(tolerance, rounding)
            if np.linalg.norm(error := residual(y)) <= allowed:
                return y
            try:
                move = _newton_direction(rows * np.sqrt(curvatures)[:, None], error)
            except np.linalg.LinAlgError:
                break
            # Stop short of the lowest point along the line, unless the full step leaves little.
            little = allowed if self._has_sharp_bends else np.linalg.norm(error) / 2
            flat = _FLATNESS * float(error @ move) if self._has_sharp_bends else np.inf
            after = residual(y - move)
            if np.linalg.norm(after) > little and after @ move < 0:
                move *= _part_to_lowest(residual, y, move, flat)
            y -= move
        raise unsolved(self)

    def _bound(self, kind: str, use: Use, *by_row: Floats) -> Binding | None:
        d = self.rows.columns
        if use == "prox" and min(self.rows.rows, d) > _LARGEST_COMPILED_SYSTEM:
            return None
        return bind(kind, d, self._binding_of_rows(use), *map(padded, by_row))


class Logistic(_SmoothLoss):
    """f(x) = Σ_r log(1 + exp(−labels_r ⟨rows_r, x⟩)). Newton's method solves for the prox.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d).
        labels: Of shape (n,), each −1 or 1.
    """

    steps_by_coordinate = True

    def __init__(self, rows: MatrixLike, labels: ArrayLike) -> None:
        super().__init__(rows)
        self.labels = self._signs(labels)

    @cached_property
    def smoothness(self) -> float:  # type: ignore[override]
        return self.rows.squared_norm / 4

    def value(self, x: Floats) -> Any:
        return np.logaddexp(0, -self.labels * self.rows(x)).sum()

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.rows.sampled_gradient(x, uniform, self._derivatives)

    def _derivatives(self, activities: Floats, rows: Ints | slice = slice(None)) -> Floats:
        return -self.labels[rows] * np.exp(-np.logaddexp(0, self.labels[rows] * activities))

    def _curvatures(self, derivatives: Floats) -> Floats:
        return abs(derivatives) * (1 - abs(derivatives))

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        return cvxpy.sum(cvxpy.logistic(cvxpy.multiply(-self.labels, self.rows.matrix @ x)))

    def _bind(self, use: Use, d: int) -> Binding | None:
        return self._bound("logistic", use, self.labels)


class HuberLoss(_SmoothLoss):
    """f(x) = Σ_r h(⟨rows_r, x⟩ − targets_r). Newton's method solves for the prox.

    As for `Huber`, h(t) = t²/2 up to |t| = delta, and h is linear beyond.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d).
        targets: Of shape (n,), or one number for all.
        delta: The same, and not negative.
    """

    steps_by_coordinate = True
    _has_sharp_bends = True

    def __init__(self, rows: MatrixLike, targets: ArrayLike, delta: ArrayLike = 1) -> None:
        super().__init__(rows)
        self.targets = self.rows.one_per_row("targets", targets)
        self.delta = self.rows.one_per_row("deltas", nonnegative_array("delta", delta, 0, 1))

    @cached_property
    def smoothness(self) -> float:  # type: ignore[override]
        return self.rows.squared_norm

    def value(self, x: Floats) -> Any:
        activities = self.rows(x)
        slopes = self._derivatives(activities)
        return (slopes * (activities - self.targets - slopes / 2)).sum()

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.rows.sampled_gradient(x, uniform, self._derivatives)

    def _derivatives(self, activities: Floats, rows: Ints | slice = slice(None)) -> Floats:
        return np.clip(activities - self.targets[rows], -self.delta[rows], self.delta[rows])

    def _curvatures(self, derivatives: Floats) -> Floats:
        return np.where(abs(derivatives) < self.delta, 1.0, 0.0)

    def _steepest(self, activities: Floats) -> float:
        return float(abs(self._derivatives(activities)).max(initial=0))

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        used = np.flatnonzero(self.delta)
        if not len(used):
            return cvxpy.Constant(0)
        # CVXPY's has one width for all rows, so each residual is measured in its own width.
        width = self.delta.max()
        shares = self.delta[used] / width
        residuals = (self.rows.matrix[used] @ x - self.targets[used]) / shares
        return shares**2 / 2 @ cvxpy.huber(residuals, width)

    def _bind(self, use: Use, d: int) -> Binding | None:
        return self._bound("huber_loss", use, self.targets, self.delta)


def _part_to_lowest(
    gradient: Callable[[Floats], Floats], y: Floats, move: Floats, flat: float
) -> float:
    """By bisection, a part of the way to y − move where a convex function falls by at most `flat`.

    That is just short of its lowest point on the way.
    """
    short = 0.0
    long = 1.0
    while short < (part := (short + long) / 2) < long:
        fall = gradient(y - part * move) @ move
        if fall < 0:
            long = part
        elif fall > flat:
            short = part
        else:
            break
    return part


def _newton_direction(root: Floats, error: Floats) -> Floats:
    """(I + rootᵀ root)⁻¹ error; by Woodbury's identity if there are fewer rows than columns."""
    rows, d = root.shape
    if rows < d:
        return error - np.linalg.solve(np.eye(rows) + root @ root.T, root @ error) @ root
    return np.linalg.solve(np.eye(d) + root.T @ root, error).astype(np.float64)
