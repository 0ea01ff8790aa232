"""The loss of multinomial logistic regression."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, first_entry
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, padded
from mpiprox.operators.calculus import Sliced
from mpiprox.operators.linear_map import LinearMap, MatrixLike
from mpiprox.operators.objective import Objective, Step, Use, batched_objective, unsolved
from mpiprox.operators.quadratics import Quadratic
from mpiprox.operators.row_loss import TOLERANCE, OverRows
from mpiprox.operators.separable import Separable
from mpiprox.operators.smooth_loss import part_to_lowest
from mpiprox.operators.sums import Sum

if TYPE_CHECKING:
    from cvxpy import Expression

_EPSILON = float(np.finfo(np.float64).eps)
_MOST_NEWTON_STEPS = 1000
#: Conjugate gradients shrink the residual of a Newton system to this share.
_FORCING = 1e-3


class Softmax(OverRows):
    """f(X) = Σ_r log Σ_k exp(⟨rows_r, X_k⟩) − ⟨rows_r, X_{labels_r}⟩, the cross-entropy loss.

    X has a row X_k of weights for each class, and x is X by rows. Newton's method solves for the
    prox, with conjugate gradients, so sparse rows stay sparse.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, p).
        labels: Of shape (n,), each a whole number from 0 to `classes` − 1.
        classes: The number of classes. A user's own rows need not show them all.

    >>> f = mp.Softmax([[1.0, 2.0]], labels=[0], classes=2)
    >>> f.subgradient(np.zeros(4))
    array([-0.5, -1. ,  0.5,  1. ])
    """

    lipschitz = True
    steps_by_coordinate = True
    matrix_shape: tuple[int, int]
    # Böhning's bound: for chances p, no eigenvalue of diag(p) − p pᵀ is above 1/2.
    _curvature = 1 / 2

    def __init__(self, rows: MatrixLike, labels: ArrayLike, classes: int) -> None:
        if not hasattr(classes, "__index__") or classes < 2:
            raise InputError(f"classes is {classes!r}; it must be a whole number from 2")
        self.rows = LinearMap(rows)
        if not self.rows.columns:
            raise InputError("the rows need at least one column")
        given = self.rows.one_per_row("labels", labels)
        if (is_bad := (given % 1 != 0) | (given < 0) | (given >= classes)).any():
            raise InputError(
                f"{first_entry('labels', given, is_bad)}; it must be a whole number from 0 to "
                f"{classes - 1}"
            )
        self.labels = given.astype(np.int64)
        self.matrix_shape = int(classes), self.rows.columns
        self.dimension = int(classes) * self.rows.columns
        self._slopes_per_row = int(classes)

    @cached_property
    def smoothness(self) -> float:  # type: ignore[override]
        return self._curvature * self.rows.squared_norm

    def _scores(self, x: Floats) -> Floats:
        """⟨rows_r, X_k⟩, of shape (n, classes)."""
        return self.rows(x.reshape(self.matrix_shape)).T

    def _combined(self, weights: Floats) -> Floats:
        """The transpose of `_scores`."""
        return self.rows.transpose(np.ascontiguousarray(weights.T)).ravel()

    def value(self, x: Floats) -> float:
        return float(cross_entropies(self._scores(x), self.labels).sum())

    def subgradient(self, x: Floats) -> Floats:
        return self._combined(self._derivatives(self._scores(x)))

    def _derivatives(self, activities: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """By each score. That of a row's own class is p − 1, which cancels, unlike −Σ others."""
        derivatives = _chances(activities)
        own = np.arange(len(activities)), self.labels[rows]
        derivatives[own] = 0
        derivatives[own] = -derivatives.sum(axis=1)
        return derivatives

    def _row_slopes(self, x: Floats, rows: Ints) -> Floats:
        return self._derivatives(self.rows.matrix[rows] @ x.reshape(self.matrix_shape).T, rows)

    def _row_sum(self, slopes: Floats, rows: Ints) -> Floats:
        return (slopes.T @ self.rows.matrix[rows]).ravel()

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        count = uniform.shape[1]
        if count >= self.row_count:
            return np.array([self.subgradient(point) for point in x])
        drawn = (uniform * self.row_count).astype(np.int64)
        pairs = zip(x, drawn, strict=True)
        sums = [self._row_sum(self._row_slopes(point, rows), rows) for point, rows in pairs]
        return np.array(sums) * (self.row_count / count)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self._prox(x, step, centring=0)

    def _prox(self, x: Floats, step: Step, centring: float) -> Floats:
        """That of f + centring (Σ_k b_k)²/2, where b is the last column of X.

        It takes damped Newton steps in the variables x_j / √step_j, in which every step is 1.
        """
        stretch = np.sqrt(np.broadcast_to(step, x.shape))
        if not stretch.all() or not np.isfinite(x).all():
            return x.astype(np.float64)
        widest = stretch.reshape(self.matrix_shape).max(axis=0)
        lengths = np.sqrt(self._squares @ widest**2)
        tolerance = TOLERANCE * (np.linalg.norm(x / stretch) + lengths.sum())

        # The gradient of the centring term is ⟨pull, u⟩ pull.
        p = self.rows.columns
        pull = np.sqrt(centring) * stretch * (np.arange(len(x)) % p == p - 1)

        def residual(u: Floats) -> Floats:
            return u - x / stretch + stretch * self.subgradient(stretch * u) + (pull @ u) * pull

        u = x / stretch
        for _ in range(_MOST_NEWTON_STEPS):
            chances = _chances(self._scores(stretch * u))
            sizes = abs(self.rows.matrix) @ abs(stretch * u).reshape(self.matrix_shape).T
            rounding = 2 * _EPSILON * lengths @ (chances * (1 - chances) * sizes).sum(axis=1)
            rounding += 2 * _EPSILON * (pull @ abs(u)) * pull.sum()
            if (length := np.linalg.norm(error := residual(u))) <= max(tolerance, rounding):
                return stretch * u
            move = self._newton_direction(chances, stretch, pull, error)
            after = residual(u - move)
            if np.linalg.norm(after) > length / 2 and after @ move < 0:
                move *= part_to_lowest(residual, u, move, flat=np.inf)
            u = u - move
        raise unsolved(self)

    @cached_property
    def _squares(self) -> Floats:
        return self.rows.squares()

    def _newton_direction(
        self, chances: Floats, stretch: Floats, pull: Floats, error: Floats
    ) -> Floats:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import LinearOperator, cg

        def times_hessian(v: Floats) -> Floats:
            changes = self._scores(stretch * v)
            changes = changes - (chances * changes).sum(axis=1, keepdims=True)
            return v + stretch * self._combined(chances * changes) + (pull @ v) * pull

        # f stays as it is if all X_k shift alike. So that no step does that, the preconditioner
        # takes the mean of the Hessian's diagonal over the classes.
        curvatures = (chances * (1 - chances)).mean(axis=1) @ self._squares
        diagonal = 1 + stretch**2 * np.tile(curvatures, self.matrix_shape[0])
        hessian = LinearOperator((len(error),) * 2, times_hessian, dtype=np.float64)
        return cg(hessian, error, rtol=_FORCING, M=diags_array(1 / diagonal))[0]

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        if not self.row_count:
            return cvxpy.Constant(0)
        scores = self.rows.matrix @ x.reshape(self.matrix_shape, order="C").T
        is_own = self.labels[:, None] == np.arange(self.matrix_shape[0])
        own_scores = self._combined(is_own.astype(np.float64)) @ x
        return cvxpy.sum(cvxpy.log_sum_exp(scores, axis=1)) - own_scores

    def _bind(self, use: Use, d: int) -> Binding | None:
        return bind("softmax", d, *self._parts(use))

    def _parts(self, use: Use) -> tuple[Binding, Floats]:
        rows = self.rows.binding() if use == "value" else self.rows.binding_with_panels()
        return rows, padded(self.labels.astype(np.float64))


class CentredSoftmax(Sum):
    """loss + penalty + centring (Σ_k b_k)²/2, where the intercepts b are the last column of X.

    Shifting all b_k alike changes no chance. The last term picks the one solution whose intercepts
    add up to 0, so that a distance to x* means something. A method that starts there and treats
    the classes alike never feels it.
    """

    def __init__(self, loss: Softmax, penalty: Separable, centring: float) -> None:
        classes, p = loss.matrix_shape
        square = Quadratic(np.full((classes, classes), centring))
        super().__init__([loss, penalty, Sliced(square, range(p - 1, classes * p, p))])
        # One Newton's method for all three terms is far faster than the prox of a general Sum.
        if not penalty.a.any():
            self._with_ridge = batched_objective(_CentredProx(loss, centring)), penalty


class _CentredProx(Objective):
    """Offers only the prox of the loss and the centring term together."""

    steps_by_coordinate = True

    def __init__(self, loss: Softmax, centring: float) -> None:
        self._loss = loss
        self._centring = float(centring)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self._loss._prox(x, step, self._centring)

    def _bind(self, use: Use, d: int) -> Binding | None:
        return bind("centred_softmax", d, *self._loss._parts(use), self._centring)


def cross_entropies(scores: Floats, labels: Ints) -> Floats:
    """Each row's loss, without overflow, and to full precision even if it is tiny."""
    rows = np.arange(len(scores))
    best = scores.argmax(axis=1)
    below_best = scores - scores[rows, best, None]
    others = np.exp(below_best)
    others[rows, best] = 0
    return np.log1p(others.sum(axis=1)) - below_best[rows, labels]


def _chances(scores: Floats) -> Floats:
    powers = np.exp(scores - scores.max(axis=1, keepdims=True))
    return powers / powers.sum(axis=1, keepdims=True)
