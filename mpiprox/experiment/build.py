"""From an experiment to the study that the engine runs."""

import copy
import dataclasses
import importlib
import inspect
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpiprox.algorithms.algorithm import Algorithm
from mpiprox.algorithms.steps import OwnSteps, PowerSteps, StepRule
from mpiprox.engine.study import PlannedRun, Records, Study
from mpiprox.errors import InputError
from mpiprox.experiment import files
from mpiprox.experiment.experiment import Experiment
from mpiprox.experiment.options import call_with, conformed
from mpiprox.experiment.parts import find, function_of_k, label, listed, own_code, split
from mpiprox.network.families import FAMILIES, fits_paper
from mpiprox.network.faults import FAULTS
from mpiprox.network.graph import Graph
from mpiprox.network.network import Network
from mpiprox.network.schedules import SCHEDULES, FunctionOfK, Schedule, Trace
from mpiprox.network.sources import as_graph, graph_file
from mpiprox.problems.problem import Problem

# Given as text, so that a rank imports only what it runs.
PROBLEMS = {
    "l1-balls": "problems.l1_balls:l1_balls",
    "svm": "problems.learning:svm",
    "lasso": "problems.learning:lasso",
    "lad": "problems.learning:lad",
    "lp": "problems.linear_program:lp",
    "operators": "experiment.composed:operators",
}
ALGORITHMS = {
    "proximal": "algorithms.proximal:Proximal",
    "subgradient": "algorithms.subgradient:Subgradient",
    "primal-dual": "algorithms.primal_dual:PrimalDual",
}
#: The keys that steer a job without changing its result.
JOB_KEYS = "output", "force", "resume", "checkpoint_every", "wall_time"
MOST_DRAWS = 2**32 - 1


def validated(experiment: Experiment) -> Experiment:
    """With plain values in their types and ranges, and file names absolute."""
    values = {}
    for key in dataclasses.fields(experiment):
        value = getattr(experiment, key.name)
        if key.name in ("step", "save_estimates") and hasattr(value, "tolist"):
            value = value.tolist()
        if key.name == "save_estimates" and isinstance(value, int):
            value = [value]
        values[key.name] = value = conformed(key.name, value, key.type)
        if (least := key.metadata["least"]) is not None and value is not None and value < least:
            raise InputError(f"{key.name} is {value}; it must be at least {least}")
    if values["iterations"] * values["projections"] > MOST_DRAWS:
        raise InputError(f"iterations × projections is past the limit of {MOST_DRAWS:,}")
    if values["seed"] >= 2**63:
        raise InputError(f"seed is {values['seed']}; it must be below 2^63")
    if values["force"] and values["resume"]:
        raise InputError("force would replace the output and resume would continue it; give one")
    if values["resume"] and values["output"] is None:
        raise InputError("resume needs the output to continue; give --output")
    return Experiment(**files.anchored(values, Path.cwd()))


def build_problem(e: Experiment, users: int | None) -> Problem:
    name, options = split(e.problem, "problem")
    found, what = _built_in(name, "problem", PROBLEMS), f"problem {label(name)}"
    if e.data is not None:
        options["data"] = Path(e.data)
    if callable(found):
        found = call_with(found, what, options, users=users, dimension=e.dimension, seed=e.seed)
    elif options:
        raise InputError(f"the {what} is already built, so `{next(iter(options))}` has no effect")
    if not isinstance(found, Problem):
        raise InputError(f"the {what} must be a Problem, not {type(found).__name__}")
    if users not in (None, found.users):
        source = "users is" if e.users else "the network has"
        raise InputError(f"{source} {users}, but the {what} has {found.users} users")
    if e.dimension not in (None, found.dimension):
        raise InputError(f"dimension is {e.dimension}, but the {what} has {found.dimension}")
    return found


def build_study(e: Experiment, admit: Callable[[Problem, int, int], None]) -> Study:
    """`admit(problem, samples, copies of x)` may refuse a run before its network is built."""
    graph = _own_graph(e.network, e.users, e.seed) if e.network is not None else None
    nameless = e.network is None and (graph := _nodes_of_schedule(e)) is None
    if graph and e.users not in (None, graph.users):
        raise InputError(f"users is {e.users}, but the network has {graph.users}")
    problem = build_problem(e, graph.users if graph else e.users)
    samples = e.samples or (100 if split(e.problem, "problem")[0] == "l1-balls" else 1)
    faults = [_fault(part) for part in listed(e.faults)]
    runs = _runs(e)
    state = max(run.algorithm.state_blocks for run in runs)
    admit(problem, samples, 3 + state + 2 * sum(fault.depth for fault in faults))

    if nameless:
        e = dataclasses.replace(e, network="paper" if fits_paper(problem.users) else "ring")
    graph = graph or _graph(e.network, problem.users, e.seed)
    network = Network(
        graph, e.weights, _schedule(e, problem.users), faults, e.seed, e.allow_violations
    )

    saves = e.save_estimates or ("all" if e.theory else ())
    if saves != "all" and min(saves, default=0) < 0:
        raise InputError("save_estimates must list iterations from 0")
    records = Records(e.record_every, saves if saves == "all" else tuple(sorted(saves)), e.theory)
    resolved = {
        key.name: getattr(e, key.name) for key in dataclasses.fields(e) if key.name not in JOB_KEYS
    }
    resolved |= {key: listed(resolved[key]) for key in ("algorithm", "step", "faults")}
    resolved |= {"users": problem.users, "dimension": problem.dimension, "samples": samples}
    settings = files.plain(resolved)
    return Study(
        problem,
        network,
        runs,
        samples=samples,
        iterations=e.iterations,
        seed=e.seed,
        projections=e.projections,
        records=records,
        tolerance=e.tolerance,
        checkpoint_every=e.checkpoint_every,
        wall_time=e.wall_time,
        settings=settings,
    )


def _built_in(name: Any, what: str, known: dict[str, str]) -> Any:
    if isinstance(name, str) and name in known:
        module, attribute = known[name].split(":")
        return getattr(importlib.import_module(f"mpiprox.{module}"), attribute)
    return find(name, what, known)


def _own_graph(part: Any, users: int | None, seed: int) -> Graph | None:
    """The graph, if it fixes the number of users itself."""
    name = split(part, "network")[0]
    if _is_file(name):
        return _graph(part, 0, seed)
    found = find(name, "network", FAMILIES)
    needs_users = callable(found) and "users" in inspect.signature(found).parameters
    return None if needs_users else _graph(part, users or 0, seed)


def _nodes_of_schedule(e: Experiment) -> Graph | None:
    """With no network, the nodes in a schedule's files are the users, if their number fits."""
    name, options = split(e.schedule, "schedule")
    names: list[str] = []
    if name == "trace" and "file" in options:
        names += call_with(Trace, "schedule trace", options).edges.names
    for part in listed(options.get("graphs", [])) if name == "periodic" else ():
        if isinstance(part, str | dict) and _is_file(split(part, "graph")[0]):
            graph = _graph(part, 0, e.seed)
            names += graph.names or map(str, range(graph.users))
    if not names or e.users not in (None, len(set(names))):
        return None
    ordered = sorted(set(names), key=int if all(map(str.isdecimal, names)) else None)
    return dataclasses.replace(
        Graph.of(len(ordered), [], [], both_ways=False), names=tuple(ordered)
    )


def _is_file(name: Any) -> bool:
    return isinstance(name, str) and name.startswith("/") and not own_code(name)


def _graph(part: Any, users: int, seed: int) -> Graph:
    name, options = split(part, "network")
    if _is_file(name):
        return call_with(graph_file, "network", options, file=Path(name))
    found = find(name, "network", FAMILIES)
    if callable(found):
        found = call_with(found, f"network {label(name)}", options, users=users, seed=seed)
    graph = as_graph(found)
    if users and graph.users != users:
        raise InputError(f"the network has {graph.users} users, but the problem has {users}")
    return graph


def _schedule(e: Experiment, users: int) -> Schedule:
    name, options = split(e.schedule, "schedule")
    if not isinstance(name, str) or name not in SCHEDULES:
        return FunctionOfK(function_of_k(e.schedule, "schedule", SCHEDULES, e.iterations))
    if "graphs" in options:
        options["graphs"] = [
            _graph(part, 0 if _is_file(split(part, "graph")[0]) else users, e.seed + turn)
            if isinstance(part, str | dict)
            else part
            for turn, part in enumerate(listed(options["graphs"]))
        ]
    return call_with(SCHEDULES[name], f"schedule {name}", options)


def _fault(part: Any) -> Any:
    name, options = split(part, "fault")
    if not isinstance(name, str) or own_code(name):
        raise InputError(f"a fault is one of {', '.join(FAULTS)}, not {name!r}")
    return call_with(find(name, "fault", FAULTS), f"fault {name}", options)


def _step_rule(e: Experiment, part: Any) -> tuple[str, StepRule]:
    if isinstance(part, numbers.Real):
        scale = conformed("step", part, float)
        return repr(scale).removesuffix(".0"), PowerSteps(scale, e.step_offset, e.step_power)
    if isinstance(part, str) and not own_code(part):
        raise InputError(f"step is {part!r}; it must be a number, or FILE.py:FUNCTION")
    return label(split(part, "step")[0]), OwnSteps(function_of_k(part, "step", {}, e.iterations))


def _runs(e: Experiment) -> list[PlannedRun]:
    runs: dict[str, PlannedRun] = {}
    steps = [_step_rule(e, part) for part in listed(e.step)]
    for part in listed(e.algorithm):
        name, options = split(part, "algorithm")
        found, short = _built_in(name, "algorithm", ALGORITHMS), label(name)
        if inspect.isclass(found):
            found = call_with(found, f"algorithm {short}", options)
        if not isinstance(found, Algorithm):
            raise InputError(f"the algorithm {short} must be an Algorithm")
        for step_name, rule in steps if found.takes_steps else [("", PowerSteps())]:
            algorithm = copy.copy(found)
            algorithm.step = rule
            first_choice = run_name = "-".join(filter(None, (short, step_name)))
            for repeat in range(2, len(runs) + 2):
                run_name = f"{first_choice}-{repeat}" if run_name in runs else run_name
            runs[run_name] = PlannedRun(run_name, short, algorithm)
    if not runs:
        raise InputError("there is nothing to run: give at least one algorithm and one step")
    return list(runs.values())
