"""The parts of a CVXPY model for which we have no operator."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from cvxpy import Constraint, Expression, Variable
from cvxpy.atoms.affine.affine_atom import AffAtom

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.through_cvxpy import ConicProx, ProxByCvxpy
from mpiprox.problems.cvxpy_models.unknowns import substituted

#: How far outside its domain a point may lie, relative to 1 + ‖x‖, and still have a value.
_SLACK = 1e-9


class LeftoverObjective(ProxByCvxpy):
    """A scalar expression in the vector variable x. Outside its domain it is infinite."""

    def __init__(self, expression: Expression, x: Variable) -> None:
        super().__init__(lambda y: substituted(expression, lambda own: y))
        self._expression = expression
        self._x = x
        self.dimension = x.size
        self._slow = _named([expression])

    @cached_property
    def _domain(self) -> list[Any]:
        return self._expression.domain

    def value(self, x: Floats) -> Any:
        if not np.isfinite(x).all():
            return np.nan
        self._x.value = x
        slack = _SLACK * (1 + np.linalg.norm(x))
        with np.errstate(all="ignore"):
            # Outside the domain CVXPY would apply the formula, and give −1 for 1/x at −1.
            if any(np.max(constraint.violation()) > slack for constraint in self._domain):
                return np.inf
            value = np.asarray(self._expression.value).item()
        return np.inf if np.isnan(value) else value

    def subgradient(self, x: Floats) -> Floats:
        if not np.isfinite(x).all():
            return np.full(x.shape, np.nan)
        try:
            g = self._expression.grad[self._x] if np.isfinite(self.value(x)) else None
        except NotImplementedError:
            g = None
        if g is None:
            raise InputError(
                f"CVXPY has no subgradient of {self._slow} at an estimate, which may lie outside "
                "its domain; use a method with a prox, such as proximal or pdhg"
            )
        return np.ravel(g.toarray() if scipy.sparse.issparse(g) else g)


class LeftoverSet(ConvexSet):
    """The points that meet some constraints on a vector variable of length d."""

    def __init__(self, constraints: list[Constraint], d: int) -> None:
        self._constraints = constraints
        self.dimension = d
        self._d = d
        self._slow = f"a constraint with {_named(constraints)}"

    @cached_property
    def _projection(self) -> ConicProx:
        return ConicProx(self._d, constraints=self.conic)

    def project(self, x: Floats) -> Floats:
        return self._projection(x)

    def conic(self, x: Expression) -> list[Constraint]:
        return [substituted(constraint, lambda own: x) for constraint in self._constraints]


def _named(nodes: list[Any]) -> str:
    """The atoms that are not affine; or, if there is none, the kinds of the nodes."""
    atoms = [atom for node in nodes for part in (node, *node.args) for atom in _atoms_in(part)]
    kinds = [atom for atom in atoms if not issubclass(atom, AffAtom)] or map(type, nodes)
    names = {kind.__name__.removesuffix("Approx") for kind in kinds}
    return ", ".join(sorted(names))


def _atoms_in(node: Any) -> list[type]:
    return node.atoms() if hasattr(node, "is_convex") else []
