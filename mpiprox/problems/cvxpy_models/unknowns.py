"""A model's variables as stretches of one vector x."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse
from cvxpy import Expression, Variable

from mpiprox.common.arrays import Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.problems.cvxpy_models.mentions import Mentions, is_symmetric

_UNDERSTOOD = {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"}
#: Atoms that hide variables and constraints of their own, which `substituted` cannot reach.
_WITH_MODELS_OF_THEIR_OWN = {"indicator", "perspective", "SuppFuncAtom", "PartialProblem"}


class Unknowns:
    """The model's variables, and the one vector variable `x` that replaces them.

    It holds those that were `listed`, and then whatever else the models mention. The user's own
    variables are only read, and never given a value.
    """

    def __init__(self, given: object, models: Sequence[object]) -> None:
        self.listed = [] if given is None else _checked_list(given)
        self.mentions = Mentions(models, self.listed)
        for variable in [*self.listed, *(own.variable for own in self.mentions.found)]:
            _require_continuous(variable)
        self.variables = self.listed + self.mentions.variables
        if not self.variables:
            raise InputError("from_cvxpy was given no variable, and its model mentions none")
        self._starts = offsets([variable.size for variable in self.variables])
        self.d = int(self._starts[-1])
        self.x = cvxpy.Variable(self.d)
        is_matrix = len(self.listed) == 1 and self.listed[0].ndim > 1
        size = int(self._starts[len(self.listed)])
        #: Of the listed variables.
        self.shape: tuple[int, ...] = self.listed[0].shape if is_matrix else (size,)

    def places(self) -> Iterator[tuple[Variable, Ints]]:
        """Each variable, with the coordinates of x that hold it, in its own shape."""
        for variable, start in zip(self.variables, self._starts, strict=False):
            yield variable, start + np.arange(variable.size).reshape(variable.shape)

    def restated(self, node: Any) -> Any:
        """An expression or a constraint in terms of `x`, with numbers in place of parameters."""
        stretches = {}
        for variable, start in zip(self.variables, self._starts.tolist(), strict=False):
            stretch = self.x if variable.size == self.d else self.x[start : start + variable.size]
            is_vector = variable.ndim == 1
            stretches[variable.id] = stretch if is_vector else reshaped(stretch, variable.shape)

        restated = substituted(node, lambda own: stretches[own.id], self.mentions.narrowed)
        if restated.is_dcp() != node.is_dcp():
            raise InputError(
                f"{node} is convex only because of a variable's attributes; write it so that it is "
                "convex everywhere, as with cvxpy.pos(x) in place of x"
            )
        return restated

    def symmetrised(self, node: Any) -> Any:
        """The node with (X + Xᵀ)/2 in place of each symmetric variable X.

        An estimate need not be symmetric, but atoms such as lambda_max require that.
        """
        mirror = np.arange(self.d)
        for variable, places in self.places():
            if is_symmetric(variable):
                mirror[places] = places.T
        if (mirror == np.arange(self.d)).all():
            return node
        identity = scipy.sparse.eye_array(self.d, format="csr")
        return substituted(node, lambda x: (identity + identity[mirror]) / 2 @ x)


def _checked_list(given: object) -> list[Variable]:
    parts = list(given) if isinstance(given, Sequence) else [given]
    variables = [own for own in parts if isinstance(own, cvxpy.Variable)]
    if not parts or len(variables) < len(parts):
        raise InputError(
            "from_cvxpy needs a cvxpy.Variable, or a list of them, first; to give none, write "
            "objective= and constraints="
        )
    if len({variable.id for variable in variables}) < len(variables):
        raise InputError("from_cvxpy was given the same variable twice")
    return variables


def _require_continuous(variable: Variable) -> None:
    for name, value in variable.attributes.items():
        if name not in _UNDERSTOOD and value is not False and value is not None:
            raise InputError(f"the variable {variable.name()} is `{name}`, which mpiprox lacks")
    if is_symmetric(variable) and variable.ndim != 2:
        raise InputError(f"the symmetric variable {variable.name()} must have two axes")


def substituted(
    node: Any,
    replace: Callable[[Any], Any],
    narrow: Callable[[Expression], Expression] = lambda node: node,
) -> Any:
    """A copy with `replace(variable)` in place of each variable. Each node goes through `narrow`
    first."""
    node = narrow(node)
    if isinstance(node, cvxpy.Variable):
        return replace(node)
    if isinstance(node, cvxpy.Parameter):
        return cvxpy.Constant(_value_of(node))
    if not node.args:
        if node.is_complex():
            raise InputError("a CVXPY model must hold real numbers only")
        return node
    _require_restatable(node)
    arguments = [substituted(argument, replace, narrow) for argument in node.args]
    if isinstance(node, cvxpy.upper_tri):
        # CVXPY gives its value another shape than it declares, so sums of it would be wrong.
        return reshaped(arguments[0][np.triu_indices(arguments[0].shape[0], 1)], node.shape)
    settings = list(node.get_data() or [])
    if isinstance(node, cvxpy.Constraint):
        # The last setting is a serial number, by which CVXPY would take the copy for a repeat.
        return type(node)(*arguments, *settings[:-1])
    if any(isinstance(setting, cvxpy.Parameter) for setting in settings):
        fixed = [float(_value_of(s)) if isinstance(s, cvxpy.Parameter) else s for s in settings]
        return type(node)(*arguments, *fixed)
    return node.copy(arguments)


def _require_restatable(node: Any) -> None:
    name = type(node).__name__
    if name == "FiniteSet":
        raise InputError("a FiniteSet is not convex")
    if name in _WITH_MODELS_OF_THEIR_OWN:
        raise InputError(f"from_cvxpy cannot take {name}; write it with other atoms or constraints")


def _value_of(parameter: Any) -> Any:
    if parameter.value is None:
        raise InputError(f"the parameter {parameter.name()} has no value")
    return parameter.value.copy() if hasattr(parameter.value, "copy") else parameter.value


def reshaped(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return cvxpy.reshape(expression, shape, order="C")


def flat(expression: Expression) -> Expression:
    """By rows, as a vector."""
    return expression if expression.ndim == 1 else reshaped(expression, (expression.size,))
