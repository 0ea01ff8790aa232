"""What a result holds of its problem: the coordinates' names, and the model that they make."""

import json

import h5py

from mpiprox.problems.model import LinearModel
from mpiprox.problems.problem import Problem
from mpiprox.results.datasets import Writer, anew


def write(file: h5py.File, problem: Problem) -> None:
    group = anew(file, "problem")
    if problem.names is not None:
        Writer(group).write("name", ("coordinate",), _distinct(list(map(str, problem.names))))
    if model := problem.model:
        group.attrs["model"] = json.dumps(vars(model) | {"moments": None})
        if model.moments is not None:
            Writer(group).write("moments", ("moment", "feature"), model.moments)


def _distinct(names: list[str]) -> list[str]:
    """A name that stands again gets a number, as in "mass (2)"."""
    taken: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for name in names:
        unique = name
        while unique in taken:
            repeats[name] = repeats.get(name, 1) + 1
            unique = f"{name} ({repeats[name]})"
        taken[unique] = None
    return list(taken)


def names(file: h5py.File, dimension: int) -> list[str]:
    if "problem/name" in file:
        return file["problem/name"].asstr()[()].tolist()
    return [f"x{j}" for j in range(1, dimension + 1)]


def model(file: h5py.File) -> LinearModel | None:
    if "problem" not in file or "model" not in file["problem"].attrs:
        return None
    group = file["problem"]
    moments = group["moments"][()] if "moments" in group else None
    return LinearModel(**json.loads(group.attrs["model"]) | {"moments": moments})
