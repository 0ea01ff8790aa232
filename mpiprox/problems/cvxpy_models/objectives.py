"""A CVXPY objective as our own operators, as far as we have them."""

import numbers
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.operators.calculus import Scaled, Shifted, Sliced
from mpiprox.operators.losses import AbsoluteDeviation, Logistic, PositiveParts
from mpiprox.operators.matrices import NuclearNorm
from mpiprox.operators.norms import EuclideanNorm, GroupLasso, Huber
from mpiprox.operators.objective import Objective
from mpiprox.operators.quadratics import LeastSquares, Quadratic
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum
from mpiprox.operators.total_variation import TotalVariation
from mpiprox.problems.cvxpy_models.affine import Affine, Picked, Reader, stacked
from mpiprox.problems.cvxpy_models.coordinatewise import Coordinatewise
from mpiprox.problems.cvxpy_models.leftovers import LeftoverObjective
from mpiprox.problems.cvxpy_models.nans import refuse_nan
from mpiprox.problems.cvxpy_models.pieces import Piece, Pieces
from mpiprox.problems.cvxpy_models.unknowns import Unknowns

#: A logistic loss takes a term for each distinct weight, as of its classes.
_MOST_WEIGHTS = 8


def objective_of(unknowns: Unknowns, given: Any) -> Objective:
    x = unknowns.x
    pieces = Pieces(unknowns.restated(_to_minimise(given)), np.ones(1), Reader(x))
    builder, others = _Builder(pieces.linear, pieces.constant), list(pieces.others)
    for piece in pieces.known:
        if not builder.take(piece):
            others.append(piece.in_cvxpy(x))
    terms = builder.terms()
    if others:
        terms.append(LeftoverObjective(unknowns.symmetrised(cvxpy.sum(others)), x))
    if len(terms) <= 1:
        return terms[0] if terms else Separable()
    total = Sum(terms)
    total._may_use_cvxpy = True
    return total


def _to_minimise(given: Any) -> Any:
    if given is None or isinstance(given, numbers.Real):
        given = cvxpy.Constant(given or 0)
    if isinstance(given, cvxpy.Minimize | cvxpy.Maximize):
        given = -given.expr if isinstance(given, cvxpy.Maximize) else given.expr
    if not isinstance(given, cvxpy.Expression):
        raise InputError(f"the objective must be a CVXPY expression, not {type(given).__name__}")
    if given.size != 1:
        raise InputError(f"the objective must be one number, but has shape {given.shape}")
    refuse_nan(given, "the objective")
    if not given.is_convex():
        raise InputError(f"by CVXPY's rules, the objective to minimise is not convex: {given}")
    return given


def on(f: Any, coordinates: Ints, d: int) -> Any:
    """An objective or a set on those coordinates of x."""
    return f if np.array_equal(coordinates, np.arange(d)) else Sliced(f, coordinates.tolist())


def evenly_picked(inner: Affine, *, signed: bool = False) -> tuple[Picked, float] | None:
    """If the rows pick distinct coordinates with one factor, up to its sign unless `signed`."""
    picked = inner.picked()
    if picked is None or not picked.are_distinct():
        return None
    factors = picked.factors if signed else np.abs(picked.factors)
    return (picked, float(factors[0])) if is_even(factors) else None


def is_even(values: Floats) -> bool:
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


class _Builder:
    """What acts on single coordinates is gathered in one term, and so are the rows of each loss."""

    def __init__(self, linear: Floats, constant: float) -> None:
        self._d = len(linear)
        self._coordinatewise = Coordinatewise(linear, constant)
        self._rows: dict[str, list[Affine]] = {"abs": [], "pos": [], "square": []}
        self._norms: list[tuple[Picked, float]] = []
        self._terms: list[Objective] = []

    def take(self, piece: Piece) -> bool:
        """Returns whether we have an operator for it."""
        match piece.kind:
            case "abs" | "pos":
                self._take_kinks(piece.kind, piece.inner, piece.weights)
            case "square":
                self._take_squares(piece.inner, piece.weights)
            case "quadratic":
                self._take_quadratic(piece.inner, 2 * piece.weights[0] * piece.setting)
            case "logistic":
                return self._take_logistic(piece)
            case _:
                return self._take_on_coordinates(piece)
        return True

    def _take_kinks(self, kind: str, inner: Affine, weights: Floats) -> None:
        picked = inner.picked()
        if picked and self._coordinatewise.has_room_for_kinks(picked):
            self._coordinatewise.add_kinks(kind, picked, weights)
        elif kind == "abs" and (variation := self._total_variation(inner.times(weights))):
            self._terms.append(variation)
        else:
            self._rows[kind].append(inner.times(weights))

    def _total_variation(self, inner: Affine) -> Objective | None:
        """If the rows are the differences along a chain of coordinates, equally weighted."""
        if (np.diff(inner.rows.indptr) != 2).any() or inner.offset.any():
            return None
        ends, entries = inner.rows.indices.reshape(-1, 2), inner.rows.data.reshape(-1, 2)
        is_chain = (ends[1:, 0] == ends[:-1, 1]).all()
        if not is_chain or entries.sum(axis=1).any() or not is_even(np.abs(entries)):
            return None
        return on(TotalVariation(abs(entries[0, 0])), np.append(ends[:, 0], ends[-1, 1]), self._d)

    def _take_squares(self, inner: Affine, weights: Floats) -> None:
        if picked := inner.picked():
            self._coordinatewise.add_squares(picked, weights)
        else:
            self._rows["square"].append(inner.times(np.sqrt(2 * weights)))

    def _take_quadratic(self, inner: Affine, matrix: Floats) -> None:
        """innerᵀ matrix inner / 2."""
        root = scipy.sparse.csr_array(_root(matrix))
        rooted = Affine((root @ inner.rows).tocsr(), root @ inner.offset)
        self._take_squares(rooted, np.full(root.shape[0], 0.5))

    def _take_logistic(self, piece: Piece) -> bool:
        distinct = np.unique(piece.weights)
        if piece.inner.offset.any() or len(distinct) > _MOST_WEIGHTS:
            return False
        for weight in distinct:
            loss = Logistic(piece.inner[piece.weights == weight].matrix(), -1)
            self._terms.append(loss if weight == 1 else Scaled(loss, weight))
        return True

    def _take_on_coordinates(self, piece: Piece) -> bool:
        """A Huber function or a norm, which we have for coordinates and not for rows."""
        found = evenly_picked(piece.inner, signed=piece.kind == "nuclear")
        if not found or not is_even(piece.weights):
            return False
        picked, factor, weight = found[0], abs(found[1]), piece.weights[0]
        if piece.kind == "norm":
            self._norms.append((picked, weight * factor))
            return True
        f: Objective
        if piece.kind == "huber":  # CVXPY's is twice ours
            f = Scaled(Huber(piece.setting / factor, picked.centre), 2 * weight * factor**2)
        else:
            f = NuclearNorm(piece.setting, weight * factor)
            f = Shifted(f, picked.centre) if picked.centre.any() else f
        self._terms.append(on(f, picked.coordinates, self._d))
        return True

    def terms(self) -> list[Objective]:
        terms = self._terms + self._norm_terms()
        losses = {"abs": AbsoluteDeviation, "pos": PositiveParts, "square": LeastSquares}
        for kind, parts in self._rows.items():
            if parts:
                inner = stacked(parts)
                terms.append(losses[kind](inner.matrix(), -inner.offset))
        return terms + self._coordinatewise.terms()

    def _norm_terms(self) -> list[Objective]:
        groups = [picked.coordinates.tolist() for picked, _ in self._norms]
        members = [coordinate for group in groups for coordinate in group]
        is_centred = not any(picked.centre.any() for picked, _ in self._norms)
        if len(groups) > 1 and is_centred and len(set(members)) == len(members):
            return [GroupLasso(groups, [weight for _, weight in self._norms])]
        return [
            on(EuclideanNorm(weight, picked.centre), picked.coordinates, self._d)
            for picked, weight in self._norms
        ]


def _root(matrix: Floats) -> Floats:
    """An R without rows of zeros, for which RᵀR = matrix."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal() > 0):
        root = np.diag(np.sqrt(matrix.diagonal()))
    else:
        root = Quadratic((matrix + matrix.T) / 2).root()
    return root[root.any(axis=1)]
