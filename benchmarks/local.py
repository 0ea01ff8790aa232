"""Users that hold only their own variables, against one user that holds all, and beside PDLP.

All solve to a tolerance of 1e-6, in turns, and each of our answers is held to HiGHS's optimum.
"One user" has the same data and no `coordinates`. The vehicles have no wear, so that every problem
is a linear program.

    the whole call   The wall time of `Experiment.run()`, in a process that has made a tiny run.
    the run          The same without reading the MPS file and writing the result. That leaves
                     dealing the rows out, sending them, building the users, pdhg's set-up, and its
                     iterations, tests and records.
    PDLP             Its solve alone, of a program that is in memory.
    an iteration     The mean of many, between which nothing is tested or recorded.

The farmers and the vehicles are built within their run, while the single user is built before its
own. Their memory is the peak of a process that has done nothing larger.
"""

import functools
import itertools
import resource
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import mpiprox as mp
from benchmarks import instances
from benchmarks.harness import engine, figure, in_turns, measure, stepper, time_in
from benchmarks.programs import (
    CAP,
    HAS_PDLP,
    TOLERANCE,
    as_program,
    on_one_user,
    optimum,
    pdlp,
    program_error,
)
from examples import charging, farmer
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.problems import linear_program
from mpiprox.readers.mps import read_mps

EXAMPLES = {"farmers": farmer.problem, "vehicles": functools.partial(charging.problem, wear=0)}
#: An answer that is called optimal is wrong if its relative error is larger.
_MOST_ERROR = 1e-4
#: The iterations that are timed at once.
_BLOCK = 256
#: "About ten times" as much for ten times the users.
_MOST_GROWTH = 13


def run(quick, data):
    rounds = 1 if quick else 3
    users = 4 if quick else 48
    sizes = {"farmers": [100, 1000, 10_000], "vehicles": [100, 1000]}
    if quick:
        sizes = {"vehicles": [2, 20]}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        large, small = _files(data, folder, quick)
        found = _large_program(large, users, rounds, folder)
        found += _small_programs(small, users, folder)
        for example, counts in sizes.items():
            found += _example(example, counts[-1], rounds, folder)
    found += measure(1, "local.iteration_costs", sizes=sizes, rounds=1 if quick else 9)
    return {"figures": found}


def _files(data, folder, quick):
    """ken-11, and the MPS files that are not of its family; or stand-ins for them."""
    files = (
        {_name(file): str(file) for file in sorted(data.resolve().rglob("*.mps*"))} if data else {}
    )
    size = 6 if quick else 120
    large = None if quick else files.get("ken-11")
    large = large or instances.multicommodity_flow(folder / "flows.mps", size, size)
    small = [file for name, file in files.items() if not name.startswith("ken-")]
    small = small or [instances.linear_program(folder / "packing.mps", 60, 20)]
    return large, small[:1] if quick else small


def _name(file):
    return Path(file).name.split(".")[0]


def _large_program(file, users, rounds, folder):
    program = read_mps(Path(file))
    best = optimum(program)
    turns = []
    for _ in range(rounds):
        one, many = measure(1, "local.solve_files", files=[file], counts=[1, users])
        (shared,) = measure(2, "local.solve_files", files=[file], counts=[users])
        peers = [pdlp(program, folder, threads=threads) for threads in (1, 2) if HAS_PDLP]
        turns.append([*(_checked(own, program, best) for own in (one, many, shared)), *peers])
    one, many, shared, *peers = map(_medians, zip(*turns, strict=True))

    name = f"{_name(file)}, {users} users"
    found = [
        figure(f"{_name(file)}, one user: solved", one["solved"], at_least=1, **one),
        figure(f"{name}: solved", many["solved"], at_least=1, **many),
        figure(f"{name} on two ranks: solved", shared["solved"], at_least=1, **shared),
        _ratio(f"{name}: iterations against one user", many, one, "iterations", at_most=1.3),
    ]
    for key, what in ("seconds", "the run"), ("whole call", "the whole call"):
        found.append(_ratio(f"{name}: {what} against one user", many, one, key, at_most=2))
        found.append(
            _ratio(f"{name}: {what}, one rank against two", many, shared, key, at_least=1.6)
        )
    if peers:
        single, double = peers
        found += [
            figure(f"{name}: the run against PDLP", many["seconds"] / single["seconds"], **single),
            figure(
                f"{name}: the run on two ranks against PDLP's two threads",
                shared["seconds"] / double["seconds"],
                at_most=1,
                **double,
            ),
        ]
    return found


def _small_programs(files, users, folder):
    programs = {file: read_mps(Path(file)) for file in files}
    optima = {file: optimum(program) for file, program in programs.items()}
    files = [file for file in files if optima[file] is not None]
    outcomes = measure(1, "local.solve_files", files=files, counts=[1, users])
    found = []
    ratios = []
    solved = 0
    for file, *pair in zip(files, outcomes[::2], outcomes[1::2], strict=True):
        one, many = (_checked(own, programs[file], optima[file]) for own in pair)
        details = {"one user's": one["iterations"], "error": many["error"]}
        if HAS_PDLP:
            details["PDLP's"] = pdlp(programs[file], folder)["iterations"]
        name = f"{_name(file)}, {users} users: iterations"
        found.append(figure(name, many["iterations"], **details))
        ratios.append(many["iterations"] / one["iterations"])
        solved += many["solved"]
    name = f"{users} users: iterations against one user"
    return [
        *found,
        figure(f"{users} users: solved of {len(files)}", solved, at_least=len(files)),
        figure(f"{name}, geometric mean", statistics.geometric_mean(ratios), at_most=1.3),
        figure(f"{name}, at worst", max(ratios), at_most=1.3),
    ]


def _example(example, users, rounds, folder):
    program = as_program(EXAMPLES[example](users))
    best = optimum(program)
    turns = []
    for _ in range(rounds):
        ours = measure(1, "local.solve_example", example=example, users=users)
        ours += measure(2, "local.solve_example", example=example, users=users, with_one=False)
        peers = [pdlp(program, folder)] if HAS_PDLP else []
        turns.append([*(_checked(own, program, best) for own in ours), *peers])
    many, one, shared, *peers = map(_medians, zip(*turns, strict=True))

    name = f"{users:,} {example}"
    found = [
        figure(f"{name}: MB", many.pop("MB"), at_most=500),
        figure(f"{name}: solved", many["solved"], at_least=1, **many),
        figure(f"{name} on one user: solved", one["solved"], at_least=1, **one),
        _ratio(f"{name}: the run against one user", many, one, "seconds", at_most=3),
        _ratio(f"{name}: the whole call against one user", many, one, "whole call", at_most=3),
        _ratio(f"{name}: the run, one rank against two", many, shared, "seconds"),
    ]
    for peer in peers:
        ratio = many["seconds"] / peer["seconds"]
        found.append(figure(f"{name}: the run against PDLP", ratio, **peer))
    return found


def _checked(outcome, program, best):
    """With the error of its solution in place of that."""
    error = program_error(program, np.array(outcome.pop("solution")), best)
    if outcome["solved"] and not error <= _MOST_ERROR:
        raise SystemExit(f"an answer that is called optimal has an error of {error:g}: {outcome}")
    return outcome | {"error": error}


def _medians(outcomes):
    return {key: statistics.median(own[key] for own in outcomes) for key in outcomes[0]}


def _ratio(name, first, second, key, **target):
    return figure(name, first[key] / second[key], **target)


def solve_files(files, counts):
    """Each file with each number of users, who are local unless there is only one."""
    _warm_up()
    return [
        _solve({"name": "lp", "local": users > 1}, data=file, users=users)
        for file in files
        for users in counts
    ]


def solve_example(example, users, with_one=True):
    _warm_up()
    many = _solve(EXAMPLES[example](users))
    if not with_one:
        return [many]
    many["MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return many, _solve(on_one_user(as_program(EXAMPLES[example](users))))


def _warm_up():
    """So that no contender pays for the imports."""
    import pymetis  # noqa: F401
    import scipy.sparse  # noqa: F401

    mp.Experiment(farmer.problem(), algorithm="pdhg", iterations=1).run()


def _solve(problem, **keys):
    """On rank 0, what the run found and took."""
    from mpi4py import MPI

    experiment = mp.Experiment(
        problem, algorithm="pdhg", tolerance=TOLERANCE, iterations=CAP, **keys
    )
    with time_in(linear_program, "read_mps") as reading, time_in(Checkpointer, "save") as writing:
        MPI.COMM_WORLD.Barrier()
        began = time.perf_counter()
        result = experiment.run()
        seconds = time.perf_counter() - began
    if result is None:
        return None
    ours = result["pdhg"]
    return {
        "solved": ours.status == "optimality-conditions-met",
        "iterations": ours.iterations,
        "seconds": seconds - sum(reading) - sum(writing),
        "whole call": seconds,
        "solution": ours.solution.ravel().tolist(),
    }


def iteration_costs(sizes, rounds):
    found = []
    for example, counts in sizes.items():
        with ExitStack() as stack:
            runs = {
                users: stack.enter_context(
                    engine(problem=EXAMPLES[example](users), algorithm="pdhg")
                )
                for users in counts
            }
            spans = in_turns({users: stepper(own, _BLOCK) for users, own in runs.items()}, rounds)
        for fewer, more in itertools.pairwise(counts):
            name = f"an iteration of {more:,} {example} against {fewer:,}"
            details = {f"µs for {n:,}": 1e6 * spans[n] / _BLOCK for n in (fewer, more)}
            found.append(figure(name, spans[more] / spans[fewer], at_most=_MOST_GROWTH, **details))
    return found
