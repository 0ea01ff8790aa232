"""What a user's code can rely on, as lines of text. A release is recorded by

python tests/helpers/interface.py > tests/released/interface_NUMBER.txt
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
from typing import get_args, is_typeddict

import mpiprox as mp
from mpiprox.cli import flags

#: The tables of what can be named in an experiment, and where any release has kept each.
TABLES = {
    "problem": ["experiment.build:PROBLEMS"],
    "algorithm": ["experiment.runs:METHODS", "experiment.build:ALGORITHMS"],
    "operator": ["experiment.composed:OPERATORS"],
    "network": ["network.families:FAMILIES"],
    "schedule": ["network.schedules:SCHEDULES"],
    "fault": ["network.faults:FAULTS"],
    "compression": ["network.compression:COMPRESSORS"],
}
#: Members in the first release that served only the package itself.
INTERNAL = {
    "accept_network",
    "accept_users",
    "first_step",
    "is_optimal",
    "keeps_alive",
    "next_review",
    "only_calls_kernels",
    "review",
    "state_blocks",
}


def parameters(owner, function):
    """Each way to pass a parameter, and whether it may be left out."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except ValueError:
        return
    for place, one in enumerate(p for p in found if p.name != "self"):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            for name in unpacked(one.annotation):
                yield from (f"{owner} takes {name}", f"{owner} can do without {name}")
            continue
        if one.kind is not one.POSITIONAL_ONLY:
            yield f"{owner} takes {one.name}"
        if one.kind is not one.KEYWORD_ONLY:
            yield f"{owner} takes {one.name} in place {place}"
        yield f"{owner} {'needs' if one.default is one.empty else 'can do without'} {one.name}"


def unpacked(annotation):
    return [n for kind in filter(is_typeddict, get_args(annotation)) for n in kind.__annotations__]


def of_a_class(name, kind, inherited):
    for base in kind.__mro__[1:-1]:
        if base.__name__ in mp.__all__ or base.__module__ in ("builtins", "collections.abc"):
            yield f"{name} is a {base.__name__}"
    if issubclass(kind, enum.Enum):
        yield from (f"{name} has {member}" for member in kind.__members__)
        return
    # Users make the others; these they are given.
    if name not in ("Result", "Run", "Sweep", "Tile", "Users") and Exception not in kind.__mro__:
        yield from parameters(name, kind)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mpiprox")]
    members = {n for base in ours for n in (*vars(base), *inspect.get_annotations(base))}
    if not inherited:
        members -= {n for base in ours[1:] if base.__name__ in mp.__all__ for n in dir(base)}
    for member in (member for member in members - INTERNAL if not member.startswith("_")):
        yield f"{name} has {member}"
        if callable(found := getattr(kind, member, None)):
            yield from parameters(f"{name}.{member}", found)


def of_the_names(inherited):
    for name in mp.__all__:
        yield f"mpiprox has {name}"
        found = getattr(mp, name)
        if inspect.isclass(found):
            yield from of_a_class(name, found, inherited)
        else:
            yield from parameters(name, found)


def of_the_commands():
    (commands,) = (a for a in flags.parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions:
            yield from (f"command {name} takes {flag}" for flag in action.option_strings)


def imported(place):
    module, name = place.split(":")
    try:
        return getattr(importlib.import_module(f"mpiprox.{module}"), name, None)
    except ModuleNotFoundError:
        return None


def of_the_experiments():
    yield from (f"experiments have the key {key.name}" for key in dataclasses.fields(mp.Experiment))
    for what, places in TABLES.items():
        for name, maker in next(filter(None, map(imported, places)), {}).items():
            yield f"there is the {what} {name}"
            lines = parameters(f"{what} {name}", imported(maker) if type(maker) is str else maker)
            yield from (line for line in lines if " in place " not in line)


def of_a_result():
    keys = {"users": 6, "dimension": 2, "samples": 2, "iterations": 2, "step": 1}
    result = mp.Experiment(**keys, algorithm=["proximal", "primal-dual"], save_estimates=[1]).run()
    groups = {"a result": result.group, **{f"run {n}": run.group for n, run in result.items()}}
    groups |= {f"part {name}": result.group[name] for name in ("network", "ranks")}
    for owner, group in groups.items():
        yield from (f"{owner} holds {name}" for name in (*group, *group.attrs))


def interface(inherited=True):
    """A record need not repeat what a class has from a public base."""
    return {*of_the_names(inherited), *of_the_commands(), *of_the_experiments(), *of_a_result()}


if __name__ == "__main__":
    print(*sorted(interface(inherited=False)), sep="\n")
