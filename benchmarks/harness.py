"""Timing, and running a measurement in processes of its own."""

import contextlib
import json
import os
import shlex
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
_ANSWER = "answer: "


def _physical_cores():
    """Two threads of one core count once."""
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count()
    cores = set()
    for number in os.sched_getaffinity(0):
        siblings = Path(f"/sys/devices/system/cpu/cpu{number}/topology/thread_siblings_list")
        cores.add(siblings.read_text() if siblings.exists() else number)
    return len(cores)


CORES = _physical_cores()


def command(ranks, *arguments):
    """MPIRUN names the launcher. BINDING has its flags for when each rank can have a core."""
    launcher = shlex.split(os.environ.get("MPIRUN", "mpirun"))
    if ranks <= CORES:
        launcher += shlex.split(os.environ.get("BINDING", ""))
    return [*launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]


def launch(ranks, *arguments):
    """The wall time of a command, and what it printed."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    # Open MPI would otherwise start only as many ranks as Slurm has given tasks.
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    environment["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    began = time.perf_counter()
    done = subprocess.run(
        command(ranks, *arguments),
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=3600,
    )
    if done.returncode:
        raise SystemExit(f"a benchmark failed: {arguments}\n{done.stdout}{done.stderr}")
    return time.perf_counter() - began, done.stdout


def measure(ranks, function, **arguments):
    """Call 'module.function' of this folder on some ranks, and return what rank 0 returns.

    The calling process never starts MPI, which would keep it from starting mpirun.
    """
    _, printed = launch(ranks, "-m", "benchmarks.harness", function, json.dumps(arguments))
    return json.loads(printed.rpartition(_ANSWER)[2].splitlines()[0])


def in_turns(contenders, rounds):
    """Each function's median seconds. They take turns, so that noise falls on all alike."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            began = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(spans) for name, spans in times.items()}


@contextlib.contextmanager
def time_in(owner, name):
    """A list that gets the seconds of each call of that function of a module or a class."""
    spans = []
    function = getattr(owner, name)

    def timed(*arguments, **keywords):
        began = time.perf_counter()
        outcome = function(*arguments, **keywords)
        spans.append(time.perf_counter() - began)
        return outcome

    setattr(owner, name, timed)
    try:
        yield spans
    finally:
        setattr(owner, name, function)


@contextlib.contextmanager
def engine(comm=None, **settings):
    """An experiment's first run on this rank, at iteration 0."""
    from mpi4py import MPI

    from mpiprox.engine.distribution import distribute
    from mpiprox.engine.rank_run import RankRun
    from mpiprox.experiment.build import validated
    from mpiprox.experiment.experiment import Experiment
    from mpiprox.experiment.preparation import build
    from mpiprox.parallel.communicator import together

    with together(MPI.COMM_WORLD if comm is None else comm) as communicator:
        study = build(communicator, validated(Experiment(**settings)))
        yield RankRun(distribute(communicator, study), study.runs[0])


def stepper(rank_run, iterations):
    return lambda: rank_run.advance(rank_run.k + iterations)


def figure(measure, value, *, at_least=None, at_most=None, **details):
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = f"≥ {at_least}" if at_least else f"≤ {at_most}" if at_most else ""
    return {"measure": measure, "value": value, "target": target, "met": bool(met), **details}


def require_same(what, ours, theirs, tolerance=1e-12):
    if not (difference := abs(ours - theirs).max()) <= tolerance * max(1, abs(theirs).max()):
        raise SystemExit(f"{what} differs from mpiprox by {difference:g}")


if __name__ == "__main__":
    import importlib

    from mpi4py import MPI

    module, name = sys.argv[1].split(".")
    answer = getattr(importlib.import_module(f"benchmarks.{module}"), name)(
        **json.loads(sys.argv[2])
    )
    if MPI.COMM_WORLD.rank == 0:
        print(_ANSWER + json.dumps(answer))
