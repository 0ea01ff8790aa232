"""The coefficients of an affine CVXPY expression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy import Expression, Variable
from cvxpy.atoms.affine.affine_atom import AffAtom

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.problems.cvxpy_models.unknowns import flat, reshaped

#: With a larger share of nonzero entries, a dense matrix is faster.
_SPARSE = 0.25
#: The relative error allowed in a constant, which may have been computed before CVXPY saw it.
_ROUNDING = 1e-13


class Selection(NamedTuple):
    """The map x ↦ factors (x[coordinates] − centre)."""

    coordinates: Ints
    factors: Floats
    centre: Floats

    def are_distinct(self) -> bool:
        return len(np.unique(self.coordinates)) == len(self.coordinates)


@dataclass(frozen=True)
class Affine:
    """rows x + offset, with a row for each entry of an expression, by rows."""

    rows: scipy.sparse.csr_array
    offset: Floats

    def __getitem__(self, chosen: Bools) -> "Affine":
        return Affine(self.rows[chosen], self.offset[chosen])

    def times(self, factors: Floats) -> "Affine":
        return Affine((self.rows * factors[:, None]).tocsr(), self.offset * factors)

    def selection(self) -> Selection | None:
        """The same map as a `Selection`; None unless each row has a single entry."""
        if (np.diff(self.rows.indptr) != 1).any():
            return None
        return Selection(self.rows.indices, self.rows.data, 0.0 - self.offset / self.rows.data)

    def matrix(self) -> Floats | scipy.sparse.csr_array:
        """The rows, dense or sparse, whichever multiplies faster."""
        is_sparse = self.rows.nnz <= _SPARSE * np.prod(self.rows.shape)
        return self.rows if is_sparse else self.rows.toarray()


def stacked(parts: list[Affine]) -> Affine:
    rows = scipy.sparse.vstack([part.rows for part in parts], format="csr")
    return Affine(rows, np.concatenate([part.offset for part in parts]))


class AffineCache:
    """The coefficients of expressions in x, found only once for each node of a model."""

    def __init__(self, x: Variable) -> None:
        self.x = x
        #: Each node is kept, so that its id stays its own.
        self._known: dict[int, tuple[Any, Affine]] = {}

    def affine(self, expression: Expression) -> Affine:
        return self._once(expression, lambda: affine_of(expression, self.x))

    def in_arguments(self, atom: Any) -> Affine:
        """An affine atom of convex arguments, as a function of those that are not constant."""
        return self._once(atom, lambda: _in_arguments(atom))

    def _once(self, node: Any, find: Callable[[], Affine]) -> Affine:
        if id(node) not in self._known:
            self._known[id(node)] = node, find()
        return self._known[id(node)][1]


def _in_arguments(atom: Any) -> Affine:
    stand_in = cvxpy.Variable(sum(own.size for own in atom.args if not own.is_constant()))
    arguments = list(atom.args)
    start = 0
    for n, own in enumerate(atom.args):
        if not own.is_constant():
            arguments[n] = reshaped(stand_in[start : start + own.size], own.shape)
            start += own.size
    return affine_of(atom.copy(arguments), stand_in)


def affine_of(expression: Expression, x: Variable) -> Affine:
    """The coefficients of an expression that is affine in x. It overwrites `x.value`."""
    x.value = np.zeros(x.size)
    entries = flat(expression)
    with np.errstate(all="ignore"):
        offset = value_of(entries)
        rows = _gradient(entries, x)
        if rows is None or not _reproduces(rows, offset, entries, x):
            rows = _by_unit_vectors(entries, offset, x)
    if np.isnan(offset).any() or np.isnan(rows.data).any():
        raise InputError(
            "the model holds a NaN, from inf − inf, an infinite coefficient or a division by zero"
        )
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Affine(rows, offset)


def _gradient(entries: Expression, x: Variable) -> Any:
    """The coefficients from CVXPY's gradient; None if that fails, as for a few affine atoms."""
    try:
        jacobian = entries.grad.get(x, scipy.sparse.csr_array((x.size, entries.size)))
        if not scipy.sparse.issparse(jacobian):
            jacobian = np.reshape(jacobian, (x.size, entries.size))
        return scipy.sparse.csr_array(jacobian.T, dtype=np.float64)
    except (ValueError, TypeError, IndexError, NotImplementedError):
        return None


def _reproduces(rows: Any, offset: Floats, entries: Expression, x: Variable) -> bool:
    """Whether the coefficients give the expression's value at a random point."""
    if rows.shape != (entries.size, x.size):
        return False
    x.value = point = np.random.default_rng(0).uniform(1, 2, x.size)
    rounding = 1e-10 * (abs(rows) @ point + np.abs(offset))
    finite = np.isfinite(offset)
    errors = (rows @ point + offset)[finite] - value_of(entries)[finite]
    return bool((np.abs(errors) <= rounding[finite]).all())


def _by_unit_vectors(entries: Expression, offset: Floats, x: Variable) -> Any:
    """The coefficients from a value along each axis, so far out that the offset costs no digit."""
    columns = []
    length = 2.0**60
    for coordinate in range(x.size):
        x.value = length * np.eye(1, x.size, coordinate)[0]
        columns.append(scipy.sparse.csr_array((value_of(entries) - offset)[None] / length))
    return scipy.sparse.vstack(columns).T.tocsr()


def rounding_of(expression: Expression) -> Floats:
    """For each entry, how far rounding may have moved the sum of its constants."""
    with np.errstate(all="ignore"):
        sizes = _sizes_of_constants(expression)
    sizes = sizes.toarray() if scipy.sparse.issparse(sizes) else sizes
    return _ROUNDING * np.nan_to_num(np.ravel(sizes), posinf=0)


def _sizes_of_constants(node: Any) -> Any:
    """The value at x = 0 with all constants made positive. Non-affine atoms of x count as 0."""
    if isinstance(node, AffAtom):
        sizes = [_sizes_of_constants(argument) for argument in node.args]
        return abs(node.numeric(sizes))  # type: ignore[attr-defined]
    return abs(node.value) if node.is_constant() else np.zeros(node.shape)


def value_of(expression: Expression) -> Floats:
    """By rows, as a vector."""
    value: Any = expression.value
    return np.array(value.toarray() if scipy.sparse.issparse(value) else value, float).ravel()
