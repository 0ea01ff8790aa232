"""The coefficients of an affine CVXPY expression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.problems.cvxpy_models.unknowns import flat, reshaped

#: Rows with a larger share of entries that are not zero are faster in full.
_SPARSE = 0.25
#: Some hundred roundings, since a constant may have been worked out before CVXPY saw it.
_ROUNDING = 1e-13


class Picked(NamedTuple):
    """The map x ↦ factors (x[coordinates] − centre)."""

    coordinates: Ints
    factors: Floats
    centre: Floats

    def are_distinct(self) -> bool:
        return len(np.unique(self.coordinates)) == len(self.coordinates)


@dataclass(frozen=True)
class Affine:
    """rows x + offset, with a row for each entry of an expression, by rows."""

    rows: Any
    offset: Floats

    def __getitem__(self, chosen: Any) -> "Affine":
        return Affine(self.rows[chosen], self.offset[chosen])

    def times(self, factors: Floats) -> "Affine":
        return Affine((self.rows * factors[:, None]).tocsr(), self.offset * factors)

    def picked(self) -> Picked | None:
        """None unless each row has a single entry."""
        if (np.diff(self.rows.indptr) != 1).any():
            return None
        return Picked(self.rows.indices, self.rows.data, 0.0 - self.offset / self.rows.data)

    def matrix(self) -> Any:
        """The rows in the form that multiplies fastest."""
        is_sparse = self.rows.nnz <= _SPARSE * np.prod(self.rows.shape)
        return self.rows if is_sparse else self.rows.toarray()


def stacked(parts: list[Affine]) -> Affine:
    rows = scipy.sparse.vstack([part.rows for part in parts], format="csr")
    return Affine(rows, np.concatenate([part.offset for part in parts]))


class Reader:
    """Finds the coefficients of each node once, however many entries of it are asked about."""

    def __init__(self, x: Any) -> None:
        self.x = x
        #: Each node is kept, so that its id stays its own.
        self._known: dict[int, tuple[Any, Affine]] = {}

    def affine(self, expression: Any) -> Affine:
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
    arguments, start = list(atom.args), 0
    for n, own in enumerate(atom.args):
        if not own.is_constant():
            arguments[n] = reshaped(stand_in[start : start + own.size], own.shape)
            start += own.size
    return affine_of(atom.copy(arguments), stand_in)


def affine_of(expression: Any, x: Any) -> Affine:
    """For an expression that is affine in the vector variable x, whose value this sets."""
    x.value, entries = np.zeros(x.size), flat(expression)
    with np.errstate(all="ignore"):
        offset = value_of(entries)
        rows = _gradient(entries, x)
        if rows is None or not _gives(rows, offset, entries, x):
            rows = _by_unit_vectors(entries, offset, x)
    if np.isnan(offset).any() or np.isnan(rows.data).any():
        raise InputError(
            "the model holds a NaN, from inf − inf, an infinite coefficient or a division by zero"
        )
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Affine(rows, offset)


def _gradient(entries: Any, x: Any) -> Any:
    """None if CVXPY fails, as it does for a few affine atoms."""
    try:
        slopes = entries.grad.get(x, scipy.sparse.csr_array((x.size, entries.size)))
        if not scipy.sparse.issparse(slopes):
            slopes = np.reshape(slopes, (x.size, entries.size))
        return scipy.sparse.csr_array(slopes.T, dtype=np.float64)
    except (ValueError, TypeError, IndexError, NotImplementedError):
        return None


def _gives(rows: Any, offset: Floats, entries: Any, x: Any) -> bool:
    if rows.shape != (entries.size, x.size):
        return False
    x.value = point = np.random.default_rng(0).uniform(1, 2, x.size)
    rounding = 1e-10 * (abs(rows) @ point + np.abs(offset))
    finite = np.isfinite(offset)
    errors = (rows @ point + offset)[finite] - value_of(entries)[finite]
    return bool((np.abs(errors) <= rounding[finite]).all())


def _by_unit_vectors(entries: Any, offset: Floats, x: Any) -> Any:
    """Long vectors, so that the offset takes none of the coefficients' digits."""
    columns, length = [], 2.0**60
    for coordinate in range(x.size):
        x.value = length * np.eye(1, x.size, coordinate)[0]
        columns.append(scipy.sparse.csr_array((value_of(entries) - offset)[None] / length))
    return scipy.sparse.vstack(columns).T.tocsr()


def rounding_of(expression: Any) -> Floats:
    """For each entry, how far rounding may have moved the sum of its constants."""
    with np.errstate(all="ignore"):
        sizes = _sizes_of_constants(expression)
    sizes = sizes.toarray() if scipy.sparse.issparse(sizes) else sizes
    return _ROUNDING * np.nan_to_num(np.ravel(sizes), posinf=0)


def _sizes_of_constants(node: Any) -> Any:
    """The value at x = 0 if nothing cancelled, without the atoms of x that are not affine."""
    if isinstance(node, AffAtom):
        sizes = [_sizes_of_constants(argument) for argument in node.args]
        return abs(node.numeric(sizes))  # type: ignore[attr-defined]
    return abs(node.value) if node.is_constant() else np.zeros(node.shape)


def value_of(expression: Any) -> Floats:
    """By rows, as a vector."""
    value = expression.value
    return np.array(value.toarray() if scipy.sparse.issparse(value) else value, float).ravel()
