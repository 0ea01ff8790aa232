"""A convex CVXPY expression as a linear part plus weighted atoms of affine arguments."""

from dataclasses import dataclass
from typing import Any, Literal

import cvxpy
import numpy as np
from cvxpy import Expression, Variable, atoms
from cvxpy.atoms.affine.affine_atom import AffAtom

from mpiprox.common.arrays import Floats, Ints
from mpiprox.problems.cvxpy_models.affine import Affine, AffineCache, value_of
from mpiprox.problems.cvxpy_models.unknowns import flat, reshaped

Kind = Literal["abs", "pos", "square", "huber", "logistic", "log", "norm", "nuclear", "quadratic"]
# `cvxpy.power` is a class in some versions, and a function in others.
_POWER = type(cvxpy.square(cvxpy.Variable()))


@dataclass(frozen=True)
class AtomTerm:
    """Σ_r weights_r atom(inner_r); or for the last three kinds, weights[0] atom(inner)."""

    kind: Kind
    inner: Affine
    weights: Floats
    #: The width of a `huber`, the shape of a `nuclear`, or the matrix of a `quadratic`.
    setting: Any = None

    def in_cvxpy(self, x: Variable) -> Expression:
        """The term as an expression again, for the kinds that may fit none of our operators."""
        inner = self.inner.rows @ x + self.inner.offset
        if self.kind == "logistic":
            return self.weights @ cvxpy.logistic(inner)
        if self.kind == "log":
            return self.weights @ cvxpy.log(inner)
        if self.kind == "nuclear":
            return self.weights[0] * cvxpy.normNuc(reshaped(inner, self.setting))
        assert self.kind == "norm"
        return self.weights[0] * cvxpy.norm(inner)


class Decomposition:
    """Σ weights_j expression_j as ⟨linear, x⟩ + constant + the `known` atoms + the `others`."""

    def __init__(self, expression: Expression, weights: Floats, cache: AffineCache) -> None:
        self._cache = cache
        self.linear = np.zeros(cache.x.size)
        self.constant = 0.0
        self.known: list[AtomTerm] = []
        #: Scalar expressions, for the atoms that we do not know.
        self.others: list[Expression] = []
        self._add(expression, weights)

    def _add(self, expression: Expression, weights: Floats) -> None:
        if not weights.any():
            return
        if expression.is_affine():
            inner = self._cache.affine(expression)
            self.linear += weights @ inner.rows
            self.constant += float(weights @ inner.offset)
        elif isinstance(expression, AffAtom):
            self._add_arguments(expression, weights)
        elif not self._add_atom(expression, weights):
            used = np.flatnonzero(weights)
            entries = flat(expression)
            self.others.append(weights[used] @ (entries if weights.all() else entries[used]))

    def _add_arguments(self, atom: Any, weights: Floats) -> None:
        """Pass the weights through an affine atom, such as a sum or a slice, to its arguments."""
        outer = self._cache.in_arguments(atom)
        self.constant += float(weights @ outer.offset)
        handed_on = weights @ outer.rows
        start = 0
        for argument in atom.args:
            if not argument.is_constant():
                self._add(argument, handed_on[start : start + argument.size])
                start += argument.size

    def _add_atom(self, atom: Any, weights: Floats) -> bool:
        """Add the atom if it is one that we know, and return whether it is."""
        first, *more = atom.args
        if isinstance(atom, _POWER) and _exponent(atom) == 2:
            return self._add_square(first, weights)
        if isinstance(atom, atoms.quad_over_lin) and more[0].is_constant() and atom.size == 1:
            return self._add_square(first, np.full(first.size, weights[0] / value_of(more[0])[0]))
        if isinstance(atom, atoms.norm1) and first.is_nonneg() and atom.size == 1:
            self._add(first, np.full(first.size, weights[0]))
            return True
        if isinstance(atom, atoms.maximum | atoms.minimum):
            return self._add_larger(atom, weights)
        if not first.is_affine() or not all(argument.is_constant() for argument in more):
            return False
        if isinstance(atom, atoms.abs):
            self._add_by_entry("abs", first, weights)
        elif isinstance(atom, atoms.norm1):
            self._add_by_entry("abs", first, weights[_groups(atom)])
        elif isinstance(atom, atoms.huber):
            self._add_by_entry("huber", first, weights, value_of(atom.M)[0])
        elif isinstance(atom, atoms.logistic):
            self._add_by_entry("logistic", first, weights)
        elif isinstance(atom, atoms.log1p):
            self._add_by_entry("log", first + 1, weights)
        elif isinstance(atom, atoms.log):
            self._add_by_entry("log", first, weights)
        elif _is_euclidean(atom):
            inner = self._cache.affine(first)
            groups = _groups(atom)
            for group in np.flatnonzero(weights):
                self.known.append(AtomTerm("norm", inner[groups == group], weights[[group]]))
        elif isinstance(atom, atoms.normNuc):
            self.known.append(AtomTerm("nuclear", self._cache.affine(first), weights, first.shape))
        elif isinstance(atom, atoms.QuadForm):
            matrix = value_of(more[0]).reshape(first.size, first.size)
            self.known.append(AtomTerm("quadratic", self._cache.affine(first), weights, matrix))
        else:
            return False
        return True

    def _add_by_entry(self, kind: Kind, inner: Any, weights: Floats, setting: Any = None) -> None:
        used = weights != 0
        self.known.append(AtomTerm(kind, self._cache.affine(inner)[used], weights[used], setting))

    def _add_square(self, base: Any, weights: Floats) -> bool:
        if _is_euclidean(base):
            weights = weights[_groups(base)]
            base = base.args[0]
        elif isinstance(base, atoms.abs):
            base = base.args[0]
        if base.is_affine():
            self._add_by_entry("square", base, weights)
        return base.is_affine()

    def _add_larger(self, atom: Any, weights: Floats) -> bool:
        """max(a, b) is b + max(a − b, 0), and min(a, b) is b − max(b − a, 0)."""
        if len(atom.args) != 2 or not all(argument.is_affine() for argument in atom.args):
            return False
        constant_last = sorted(atom.args, key=lambda part: part.is_constant())
        a, b = (cvxpy.multiply(np.ones(atom.shape), part) for part in constant_last)
        sign = 1 if isinstance(atom, atoms.maximum) else -1
        # Each entry takes as b the argument with the smaller offset. A large one would cancel in
        # b + max(a − b, 0), as it would for max(x, −1e15).
        swapped = np.abs(self._cache.affine(a).offset) < np.abs(self._cache.affine(b).offset)
        for base, other, own in (b, a, weights * ~swapped), (a, b, weights * swapped):
            if own.any():
                self._add(base, own)
                self._add_by_entry("pos", sign * (other - base), sign * own)
        return True


def _exponent(power: Any) -> float:
    return float(getattr(power.p, "value", power.p))


def _is_euclidean(atom: Any) -> bool:
    return isinstance(atom, atoms.Pnorm) and atom.p == 2


def _groups(atom: Any) -> Ints:
    """For a norm along an axis: the entry of the norm to which each entry of its argument adds."""
    shape = atom.args[0].shape
    if atom.axis is None:
        return np.zeros(atom.args[0].size, np.int64)
    reduced = np.zeros(shape).sum(axis=atom.axis, keepdims=True).shape
    return np.broadcast_to(np.arange(atom.size).reshape(reduced), shape).ravel()
