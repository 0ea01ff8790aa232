"""Solving a cone program that all ranks have, so that all ranks get the answer."""

import contextlib
from dataclasses import dataclass, replace
from os.path import exists
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import EmptySet, InputError
from mpiprox.common.keys import FEWEST_SOLVING_USERS, SOLVING_DEFAULTS, Keys
from mpiprox.common.status import Status
from mpiprox.engine import signals
from mpiprox.experiment.build import validated
from mpiprox.experiment.experiment import Experiment, launched
from mpiprox.experiment.launch import run_study
from mpiprox.experiment.runs import chosen_runs
from mpiprox.operators.sparse_spectrum import is_semidefinite
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.world import world
from mpiprox.problems.cone_program import ConeProgram, SharedConeProgram

if TYPE_CHECKING:
    from mpiprox.results.run import Run

_KEYS_OF_THE_PROBLEM = "problem", "data", "dimension"


@dataclass(frozen=True)
class Answer:
    """It is the same on all ranks, except that only root has the `run`."""

    status: Status
    message: str
    iterations: int = 0
    #: The time of the iterations, and all the rest.
    seconds: float = 0
    setup_seconds: float = 0
    x: Floats | None = None
    #: As for `ConeProgram`. If that is infeasible, they are a Farkas certificate.
    multipliers: Floats | None = None
    run: "Run | None" = None


def solve_cone_program(
    program: ConeProgram,
    settings: dict[str, Any],
    mpi_comm: Any,
    earlier: Answer | None,
    verbose: bool,
) -> Answer:
    """`settings` are keys of an experiment. The run starts from the `earlier` answer if it can."""
    mpi_comm = world() if mpi_comm is None else mpi_comm
    # A waiting rank that died of a signal would end the job before the others have saved.
    listening = signals.listening() if mpi_comm.size > 1 else contextlib.nullcontext()
    with listening, launched(mpi_comm) as comm:
        began = perf_counter()
        keys = _keys(settings, comm.size)
        assert keys.users
        _require_same_everywhere(comm, program)
        _require_convex(program)
        if (proof := program.contradiction(keys.tolerance or 0)) is not None:
            message = "a constraint fails whatever the variables are"
            return Answer(Status.INFEASIBLE, message, multipliers=proof)
        shared = SharedConeProgram(program.with_constant_rows_met(), keys.users)
        keys = replace(keys, problem=shared.problem, start_from=_start(comm, keys, earlier))
        return _broadcast(comm, _answer_on_root(comm, keys, shared, began, verbose))


def _keys(settings: dict[str, Any], ranks: int) -> Keys:
    for name in _KEYS_OF_THE_PROBLEM:
        if name in settings:
            raise InputError(f"the CVXPY model is the problem, so `{name}` has no effect")
    keys = validated(Experiment.from_settings(SOLVING_DEFAULTS | settings))
    if len(runs := chosen_runs(keys)) > 1:
        names = ", ".join(run.name for run in runs)
        raise InputError(f"solve makes one run, not several ({names})")
    return replace(keys, users=keys.users or max(FEWEST_SOLVING_USERS, ranks))


def _require_same_everywhere(comm: Communicator, program: ConeProgram) -> None:
    checksum = program.checksum()
    largest, minus_smallest = comm.allreduce_max(checksum, -checksum)
    if largest != -minus_smallest:
        raise InputError(
            "the ranks have built different problems; give anything random a seed, or pass "
            "comm=MPI.COMM_SELF for each rank to solve its own"
        )


def _require_convex(program: ConeProgram) -> None:
    """CVXPY's own test is looser than that of a `Quadratic`, and `psd_wrap` skips it."""
    hessian = program.linear.hessian
    if hessian is not None and not is_semidefinite(hessian):
        raise InputError(
            "the matrix of a quad_form has a negative eigenvalue; if that is rounding, as from "
            "single precision, add a small multiple of the identity"
        )


def _start(comm: Communicator, keys: Keys, earlier: Answer | None) -> object:
    """The value of `start_from`. A run with an output must be able to resume in another job, which
    would lack the earlier answer."""
    if keys.start_from is not None or keys.output is not None:
        return keys.start_from
    run = earlier.run if earlier else None
    path = comm.broadcast(run.frozen_file.as_file() if run else None)
    # Each rank reads the file, and hosts need not share their temporary folders.
    (is_missing,) = comm.allreduce_max(path is None or not exists(path))
    return None if is_missing else path


def _answer_on_root(
    comm: Communicator, keys: Keys, shared: SharedConeProgram, began: float, verbose: bool
) -> Answer | None:
    """Ranks for which there is no user only wait."""
    try:
        with comm.first(shared.problem.users) as working:
            result = run_study(working, keys, verbose=verbose) if working else None
    except EmptySet as error:
        return Answer(Status.INFEASIBLE, str(error))
    if not result:
        return None
    (run,) = result.values()
    return _answer_of(run, shared, perf_counter() - began)


def _answer_of(run: "Run", shared: SharedConeProgram, elapsed: float) -> Answer:
    status = Status(run.status)
    seconds = float(run.seconds[-1])
    return Answer(
        status,
        run.message,
        iterations=int(run.iteration[-1]),
        seconds=seconds,
        # The seconds of a resumed run include those of earlier jobs.
        setup_seconds=max(0, elapsed - seconds),
        x=None if status in (Status.INFEASIBLE, Status.UNBOUNDED) else run.solution,
        multipliers=None if status == Status.UNBOUNDED else _multipliers(run, shared),
        run=run,
    )


def _multipliers(run: "Run", shared: SharedConeProgram) -> Floats:
    """Only pdhg has one for each row. The others give NaN."""
    users = range(shared.problem.users if run.algorithm == "pdhg" else 0)
    return shared.multipliers([run.multipliers(i) for i in users])


def _broadcast(comm: Communicator, on_root: Answer | None) -> Answer:
    plain = comm.broadcast(on_root and vars(replace(on_root, x=None, multipliers=None, run=None)))
    answer = on_root or Answer(**plain | {"status": Status(plain["status"])})
    x = _broadcast_vector(comm, answer.x)
    return replace(answer, x=x, multipliers=_broadcast_vector(comm, answer.multipliers))


def _broadcast_vector(comm: Communicator, on_root: Floats | None) -> Floats | None:
    length = comm.broadcast(None if on_root is None else len(on_root))
    if length is None:
        return None
    vector = np.empty(length) if on_root is None else on_root
    comm.broadcast_array(vector)
    return vector
