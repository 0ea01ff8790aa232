"""A CVXPY objective as our own operators, as far as we have them."""

import numbers
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse

from mpiprox.common.arrays import Floats, Ints, sums_by
from mpiprox.common.errors import InputError
from mpiprox.operators.calculus import Scaled, Shifted, Sliced
from mpiprox.operators.log_utility import LogUtility
from mpiprox.operators.losses import AbsoluteDeviation, HuberLoss, Logistic, PositiveParts
from mpiprox.operators.matrices import NuclearNorm
from mpiprox.operators.norms import EuclideanNorm, GroupLasso, Huber
from mpiprox.operators.objective import Objective
from mpiprox.operators.quadratics import LeastSquares, Quadratic
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum
from mpiprox.operators.total_variation import TotalVariation
from mpiprox.problems.cvxpy_models.affine import Affine, AffineCache, Selection, stacked
from mpiprox.problems.cvxpy_models.coordinatewise import SeparableTerms
from mpiprox.problems.cvxpy_models.decomposition import AtomTerm, Decomposition
from mpiprox.problems.cvxpy_models.leftovers import LeftoverObjective
from mpiprox.problems.cvxpy_models.nans import refuse_nan
from mpiprox.problems.cvxpy_models.unknowns import Unknowns

#: A weighted logistic loss becomes one `Logistic` for each distinct weight, up to this many.
_MOST_WEIGHTS = 8


def objective_of(unknowns: Unknowns, given: Any) -> Objective:
    x = unknowns.x
    expression = unknowns.restated(_to_minimise(given))
    decomposition = Decomposition(expression, np.ones(1), AffineCache(x))
    builder = _ObjectiveBuilder(decomposition.linear, decomposition.constant)
    others = list(decomposition.others)
    for term in decomposition.known:
        if not builder.take(term):
            others.append(term.in_cvxpy(x))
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


def on_coordinates(f: Any, coordinates: Ints, d: int) -> Any:
    """An objective or a set on those coordinates of x."""
    return f if np.array_equal(coordinates, np.arange(d)) else Sliced(f, coordinates.tolist())


def uniform_selection(inner: Affine, *, signed: bool = False) -> tuple[Selection, float] | None:
    """The rows as a selection of distinct coordinates with one common factor, and that factor.

    None if they are not. The factors' signs may differ unless `signed`.
    """
    selection = inner.selection()
    if selection is None or not selection.are_distinct():
        return None
    factors = selection.factors if signed else np.abs(selection.factors)
    return (selection, float(factors[0])) if are_all_equal(factors) else None


def are_all_equal(values: Floats) -> bool:
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


class _ObjectiveBuilder:
    """Turns atoms into as few of our objectives as it can.

    All that acts on single coordinates becomes one `Separable`, and the rows of each kind of loss
    become one loss.
    """

    def __init__(self, linear: Floats, constant: float) -> None:
        self._d = len(linear)
        self._separable = SeparableTerms(linear, constant)
        self._rows: dict[str, list[Affine]] = {"abs": [], "pos": [], "square": []}
        #: The rows of Huber's loss, with their widths.
        self._hubers: list[tuple[Affine, Floats]] = []
        #: By coordinate, the weight of −log(x − edge), and that edge.
        self._log_weights, self._log_edges = np.zeros((2, self._d))
        self._norms: list[tuple[Selection, float]] = []
        self._terms: list[Objective] = []

    def take(self, term: AtomTerm) -> bool:
        """Add the term if we have an operator for it, and return whether we do."""
        match term.kind:
            case "abs" | "pos":
                self._take_kinks(term.kind, term.inner, term.weights)
            case "square":
                self._take_squares(term.inner, term.weights)
            case "quadratic":
                self._take_quadratic(term.inner, 2 * term.weights[0] * term.setting)
            case "logistic":
                return self._take_logistic(term)
            case "huber":
                self._take_huber(term)
            case "log":
                return self._take_logs(term)
            case _:
                return self._take_on_coordinates(term)
        return True

    def _take_kinks(self, kind: str, inner: Affine, weights: Floats) -> None:
        selection = inner.selection()
        if selection and self._separable.has_room_for_kinks(selection):
            self._separable.add_kinks(kind, selection, weights)
        elif kind == "abs" and (variation := self._total_variation(inner.times(weights))):
            self._terms.append(variation)
        else:
            self._rows[kind].append(inner.times(weights))

    def _total_variation(self, inner: Affine) -> Objective | None:
        """If the rows are the differences along a chain of coordinates, equally weighted."""
        if (np.diff(inner.rows.indptr) != 2).any() or inner.offset.any():
            return None
        ends = inner.rows.indices.reshape(-1, 2)
        entries = inner.rows.data.reshape(-1, 2)
        is_chain = (ends[1:, 0] == ends[:-1, 1]).all()
        if not is_chain or entries.sum(axis=1).any() or not are_all_equal(np.abs(entries)):
            return None
        chain = np.append(ends[:, 0], ends[-1, 1])
        return on_coordinates(TotalVariation(abs(entries[0, 0])), chain, self._d)

    def _take_squares(self, inner: Affine, weights: Floats) -> None:
        if selection := inner.selection():
            self._separable.add_squares(selection, weights)
        else:
            self._rows["square"].append(inner.times(np.sqrt(2 * weights)))

    def _take_quadratic(self, inner: Affine, matrix: Floats) -> None:
        """innerᵀ matrix inner / 2."""
        root = scipy.sparse.csr_array(_root(matrix))
        rooted = Affine((root @ inner.rows).tocsr(), root @ inner.offset)
        self._take_squares(rooted, np.full(root.shape[0], 0.5))

    def _take_logistic(self, term: AtomTerm) -> bool:
        distinct = np.unique(term.weights)
        if term.inner.offset.any() or len(distinct) > _MOST_WEIGHTS:
            return False
        for weight in distinct:
            loss = Logistic(term.inner[term.weights == weight].matrix(), -1)
            self._terms.append(loss if weight == 1 else Scaled(loss, weight))
        return True

    def _take_huber(self, term: AtomTerm) -> None:
        """CVXPY's function is twice ours. A weight c² is a factor c of the row and of its width."""
        found = uniform_selection(term.inner)
        if found and are_all_equal(term.weights):
            selection, factor = found
            huber = Huber(term.setting / factor, selection.centre)
            f = Scaled(huber, 2 * term.weights[0] * factor**2)
            self._terms.append(on_coordinates(f, selection.coordinates, self._d))
        else:
            factors = np.sqrt(2 * term.weights)
            self._hubers.append((term.inner.times(factors), term.setting * factors))

    def _take_logs(self, term: AtomTerm) -> bool:
        """Logarithms of coordinates. There is room for one edge of the domain in each."""
        selection = term.inner.selection()
        if selection is None or (selection.factors < 0).any():
            return False
        own = selection.coordinates
        edges = self._log_edges.copy()
        edges[own] = selection.centre
        has_moved = (edges != self._log_edges) & (self._log_weights > 0)
        if has_moved.any() or (edges[own] != selection.centre).any():
            return False
        self._log_edges = edges
        self._log_weights -= sums_by(own, term.weights, self._d)
        self._separable.add_constant(float(term.weights @ np.log(selection.factors)))
        return True

    def _take_on_coordinates(self, term: AtomTerm) -> bool:
        """A norm, which we have for coordinates and not for rows."""
        found = uniform_selection(term.inner, signed=term.kind == "nuclear")
        if not found or not are_all_equal(term.weights):
            return False
        selection = found[0]
        factor = abs(found[1])
        weight = term.weights[0]
        if term.kind == "norm":
            self._norms.append((selection, weight * factor))
            return True
        f: Objective = NuclearNorm(term.setting, weight * factor)
        f = Shifted(f, selection.centre) if selection.centre.any() else f
        self._terms.append(on_coordinates(f, selection.coordinates, self._d))
        return True

    def terms(self) -> list[Objective]:
        terms = self._terms + self._norm_terms()
        losses = {"abs": AbsoluteDeviation, "pos": PositiveParts, "square": LeastSquares}
        for kind, parts in self._rows.items():
            if parts:
                inner = stacked(parts)
                terms.append(losses[kind](inner.matrix(), -inner.offset))
        if self._hubers:
            inner = stacked([rows for rows, _ in self._hubers])
            widths = np.concatenate([own for _, own in self._hubers])
            terms.append(HuberLoss(inner.matrix(), -inner.offset, widths))
        if len(used := np.flatnonzero(self._log_weights)):
            utility = LogUtility(self._log_weights[used], -self._log_edges[used])
            terms.append(on_coordinates(utility, used, self._d))
        return terms + self._separable.terms()

    def _norm_terms(self) -> list[Objective]:
        groups = [selection.coordinates.tolist() for selection, _ in self._norms]
        members = [coordinate for group in groups for coordinate in group]
        is_centred = not any(selection.centre.any() for selection, _ in self._norms)
        if len(groups) > 1 and is_centred and len(set(members)) == len(members):
            return [GroupLasso(groups, [weight for _, weight in self._norms])]
        return [
            on_coordinates(EuclideanNorm(weight, selection.centre), selection.coordinates, self._d)
            for selection, weight in self._norms
        ]


def _root(matrix: Floats) -> Floats:
    """An R without rows of zeros, for which RᵀR = matrix."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal() > 0):
        root = np.diag(np.sqrt(matrix.diagonal()))
    else:
        root = Quadratic((matrix + matrix.T) / 2).root()
    return root[root.any(axis=1)]
