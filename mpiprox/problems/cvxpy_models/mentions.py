"""Which entries of which variables a model mentions, found without work for the other entries."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy import Expression, Variable
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index

from mpiprox.common.arrays import Floats, Ints
from mpiprox.problems.cvxpy_variables import Mention


class _Picked(NamedTuple):
    """An expression as `left` @ entries @ `right`, where either factor may be missing."""

    variable: Variable
    #: Which of the variable's entries, counted by rows, stands at each place.
    entries: Ints
    left: Floats | scipy.sparse.csr_array | None = None
    right: Floats | scipy.sparse.csr_array | None = None


class Mentions:
    """What some models mention beyond the `listed` variables. A variable of which they mention only
    some entries gets a short stand-in."""

    def __init__(self, models: Sequence[object], listed: list[Variable]) -> None:
        self._listed = {variable.id for variable in listed}
        self._picked: dict[int, list[_Picked]] = {}
        for model in models:
            self._collect(model)
        self.found = [_joined(self._picked[key]) for key in sorted(self._picked)]
        #: For each of those, its variable or the stand-in for that.
        self.variables = [_stand_in(own) for own in self.found]
        self._stand_ins = {
            variable.id: (stand_in, entries)
            for (variable, entries), stand_in in zip(self.found, self.variables, strict=True)
            if stand_in is not variable
        }

    def narrowed(self, node: Expression) -> Expression:
        """The node in terms of a stand-in, if it picks entries that have one; else itself."""
        picked = _picked_by(node) if self._stand_ins else None
        if picked is None or picked.variable.id not in self._stand_ins:
            return node
        stand_in, entries = self._stand_ins[picked.variable.id]
        places = np.searchsorted(entries, picked.entries.ravel())
        is_all = np.array_equal(places, np.arange(len(entries)))
        chosen = stand_in if is_all else stand_in[places]
        if chosen.shape != picked.entries.shape:
            chosen = cvxpy.reshape(chosen, picked.entries.shape, order="C")
        if picked.left is not None:
            return cvxpy.Constant(picked.left) @ chosen
        return chosen if picked.right is None else chosen @ cvxpy.Constant(picked.right)

    def _collect(self, node: object) -> None:
        if picked := _picked_by(node):
            if picked.variable.id not in self._listed:
                self._picked.setdefault(picked.variable.id, []).append(picked)
        else:
            for argument in getattr(node, "args", ()):
                self._collect(argument)


def is_symmetric(variable: Variable) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _joined(picked: list[_Picked]) -> Mention:
    """Symmetry ties entries together, so such a variable is held whole."""
    variable = picked[0].variable
    if is_symmetric(variable):
        return Mention(variable, np.arange(variable.size))
    return Mention(variable, np.unique(np.concatenate([own.entries.ravel() for own in picked])))


def _stand_in(mention: Mention) -> Variable:
    variable, entries = mention
    if len(entries) == variable.size:
        return variable
    signs = {name: variable.attributes[name] for name in ("nonneg", "nonpos", "pos", "neg")}
    bounds = None if variable.bounds is None else mention.bounds()
    return cvxpy.Variable(len(entries), variable.name(), None, bounds=bounds, **signs)


def _picked_by(node: object) -> _Picked | None:
    """A variable that is indexed or transposed, and perhaps multiplied by a constant matrix."""
    if type(node) is not MulExpression:
        return _indexed(node)
    left, right = node.args
    if {left.ndim, right.ndim} <= {1, 2}:
        if (picked := _indexed(right)) and (matrix := _numbers_of(left)) is not None:
            used, narrow = _used_columns(matrix)
            return _Picked(picked.variable, picked.entries[used], left=narrow)
        if (picked := _indexed(left)) and (matrix := _numbers_of(right)) is not None:
            used, narrow = _used_columns(matrix.T)
            return _Picked(picked.variable, picked.entries[..., used], right=narrow.T)
    return None


def _indexed(node: object) -> _Picked | None:
    if isinstance(node, Variable):
        numbers = _numbers_below(1 << int(node.size).bit_length())
        return _Picked(node, numbers[: node.size].reshape(node.shape))
    if not isinstance(node, index | special_index | cvxpy.transpose):
        return None
    if (inner := _indexed(node.args[0])) is None:
        return None
    setting = node.get_data()[-1]
    is_transpose = isinstance(node, cvxpy.transpose)
    entries = inner.entries.transpose(setting) if is_transpose else inner.entries[setting]
    return _Picked(inner.variable, np.reshape(entries, node.shape))


@functools.cache
def _numbers_below(power_of_two: int) -> Ints:
    """Slices of it are views, so many users can each pick a few entries of a long variable."""
    return np.arange(power_of_two)


def _numbers_of(node: Expression) -> Floats | scipy.sparse.csr_array | None:
    """None unless it is a real constant that has a value."""
    value = None if node.variables() or node.is_complex() else node.value
    if value is None or np.shape(value) != node.shape:
        return None
    if not scipy.sparse.issparse(value):
        return np.asarray(value)
    matrix = scipy.sparse.csr_array(value)
    return matrix if node.ndim == 2 else matrix.toarray()


def _used_columns(
    matrix: Floats | scipy.sparse.csr_array,
) -> tuple[Ints, Floats | scipy.sparse.csr_array]:
    """The columns that are not zero, or else the first; and the matrix without the others."""
    if isinstance(matrix, np.ndarray):
        used = np.flatnonzero(np.atleast_2d(matrix).any(axis=0))
    else:
        used = np.unique(matrix.nonzero()[1])
    used = used if len(used) else np.zeros(1, np.int64)
    return used, matrix[..., used] if isinstance(matrix, np.ndarray) else matrix[:, used]
