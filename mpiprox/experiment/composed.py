"""The problem `operators`: an objective and sets named in the experiment file."""

import functools
import importlib
import inspect
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.errors import InputError, unknown
from mpiprox.experiment.options import call_with
from mpiprox.experiment.parts import find, label, listed, split
from mpiprox.operators.calculus import Sum
from mpiprox.problems.problem import DEFAULT_USERS, Problem, User, share_of
from mpiprox.readers import stored
from mpiprox.readers.table import Table
from mpiprox.readers.text import reading

_MODULES = {
    "balls": "Balls",
    "calculus": "Scaled Shifted Sliced Sum",
    "convex_set": "ObservedSets",
    "implicit_sets": "FixedPoints Inequality",
    "losses": "AbsoluteDeviation Hinge Logistic",
    "norms": "EuclideanNorm GroupLasso Huber",
    "quadratics": "LeastSquares Quadratic",
    "separable": "ElasticNet Linear WeightedL1",
    "simple_sets": "AffineSubspace Box L1Ball SecondOrderCone Simplex",
    "slabs": "HalfSpaces Hyperplanes Slabs",
    "total_variation": "TotalVariation",
}
OPERATORS = {
    name: getattr(importlib.import_module(f"mpiprox.operators.{module}"), name)
    for module, names in _MODULES.items()
    for name in names.split()
}
_SOURCES = "file", "per_user", "dealt"


def operators(
    dimension: int,
    users: int = DEFAULT_USERS,
    objective: Any = (),
    sets: Any = (),
    probabilities: Any = None,
    start: Any = None,
) -> Problem:
    """Several objectives are summed. Any argument may be an operator, or come from a file."""
    opened = functools.cache(_open_array)

    def value(given: Any, i: int) -> Any:
        if isinstance(given, list):
            return [value(item, i) for item in given]
        if isinstance(given, str) and Path(given).suffix.lower() in (*stored.SUFFIXES, ".csv"):
            raise InputError(f'to read {given}, write {{ file = "{given}" }}, or per_user or dealt')
        if not isinstance(given, dict):
            return given
        if "name" in given:
            return operator(given, i)
        for key in given.keys() - {*_SOURCES, "array"}:
            raise unknown("key", key, [*_SOURCES, "array", "name"])
        if len(sources := given.keys() - {"array"}) != 1:
            raise InputError(f"an array needs just one of {', '.join(_SOURCES)}")
        array = opened(Path(given[source := sources.pop()]), given.get("array"))
        rows = array.shape[0]
        if source != "per_user":
            return array.numbers(*(share_of(i, users, rows) if source == "dealt" else (0, rows)))
        if rows != users:
            raise InputError(f"{array.path} has {rows} rows, but there are {users} users")
        return array.numbers(i, i + 1)[0]

    def operator(part: Any, i: int) -> Any:
        name, options = split(part, "operator")
        found = find(name, "operator", OPERATORS)
        # An instance is used as it is; so is a function that is to be handed a point or an rng.
        if not callable(found) or (
            inspect.isfunction(found) and {"x", "rng"} & inspect.signature(found).parameters.keys()
        ):
            return found
        arguments = {key: value(item, i) for key, item in options.items()}
        return call_with(found, label(name), arguments, user=i)

    def user(i: int) -> User:
        terms = [operator(part, i) for part in listed(objective)]
        own_sets = [operator(part, i) for part in listed(sets)]
        total = Sum(terms) if len(terms) > 1 else next(iter(terms), None)
        return User(total, own_sets, value(probabilities, i), value(start, i))

    return Problem(users, dimension, user)


def _open_array(path: Path, name: str | None) -> stored.StoredArray:
    with reading(path):
        if path.suffix.lower() in stored.SUFFIXES:
            arrays = stored.open_arrays(path)
            only = next(iter(arrays)) if len(arrays) == 1 else ""
            if not (name or only):
                raise InputError(f"say which `array` is meant: {', '.join(arrays)}")
            array = stored.pick(arrays, name or only)
            return array.as_vector() if path.suffix.lower() == ".mat" else array
        matrix = Table(path).matrix()
    values = np.squeeze(matrix, axis=1) if matrix.shape[1] == 1 else matrix
    return stored.StoredArray(path, path.stem, values.shape, values.__getitem__)
