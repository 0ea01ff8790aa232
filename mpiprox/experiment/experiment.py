"""The description of a study. Its fields are the keys of an experiment file, and the flags."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mpiprox.errors import unknown
from mpiprox.parallel.world import world

if TYPE_CHECKING:
    from mpiprox.network.checks import Finding
    from mpiprox.results.result import Result

#: A name, "FILE.py:NAME", a dict of a "name" and its options, or the Python object itself.
Part = Any


def _key(default: Any, metavar: str, text: str, least: float | None = None) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": text, "least": least})


@dataclass(frozen=True)
class Experiment:
    """With no arguments, the paper's experiment. Nothing is checked until `run` or `check`."""

    problem: Part = _key(
        "l1-balls", "PART", "l1-balls (the paper's; default), svm, lp, lasso, lad or operators"
    )
    data: str | Path | None = _key(None, "FILE", "the problem's data file")
    users: int | None = _key(None, "M", "default: what the data or network fix, else 48", 1)
    dimension: int | None = _key(None, "D", "of a random l1-balls instance (default: 100)", 1)
    network: Part = _key(
        None,
        "PART",
        "a graph file, or paper (default if the users allow it), ring (else), path, star, "
        "complete, grid, torus, hypercube, exponential, erdos-renyi, random-geometric, "
        "random-regular, small-world",
    )
    weights: Literal["metropolis", "lazy-metropolis", "max-degree", "given"] | None = _key(
        None,
        "RULE",
        "metropolis, lazy-metropolis, max-degree or given (default: given for the paper's network "
        "and for weight matrices, else metropolis)",
    )
    schedule: Part = _key(
        "fixed",
        "PART",
        "fixed (default), matchings, periodic, one-peer-exponential, link-failures, gossip, "
        "sleep or trace",
    )
    faults: Part = _key((), "PARTS", "any of loss, delay, noise, quantisation")
    algorithm: Part = _key(
        ("proximal", "subgradient"),
        "PARTS",
        "any of proximal, subgradient, primal-dual (default: the first two)",
    )
    step: Part = _key(
        (1, 1e-3),
        "PARTS",
        "numbers, for steps STEP / (k + offset)^power; one run for each with each algorithm but "
        "primal-dual (default: 1 1e-3)",
    )
    step_offset: float = _key(1, "X", "default: 1")
    step_power: float = _key(1, "X", "default: 1; the theorem needs 1/2 < power <= 1")
    projections: int = _key(1, "B", "random projections in an iteration (default: 1)", 1)
    samples: int | None = _key(
        None, "S", "independent repetitions (default: 100 for l1-balls, else 1)", 1
    )
    iterations: int = _key(1000, "K", "default: 1000", 0)
    tolerance: float | None = _key(
        None,
        "X",
        "stop at a record where all users agree and are feasible to within X; primal-dual also "
        "tests its optimality conditions (default, or 0: never stop early)",
        0,
    )
    seed: int = _key(0, "N", "of every random value (default: 0)", 0)
    allow_violations: bool = _key(False, "", "run even if an assumption of the theorem fails")
    record_every: int | None = _key(
        None, "N", "default: every k to 10, every 10th to 100, 50th to 1000, 200th to 10000, ...", 1
    )
    save_estimates: list[int] | Literal["all"] | None = _key(
        None, "KS", "iterations at which to save all estimates, or `all` records"
    )
    theory: bool = _key(False, "", "save what the paper's rate propositions need")
    output: str | Path | None = _key(
        None, "FILE", "the result and checkpoint (default: a new name)"
    )
    force: bool = _key(False, "", "replace an existing output")
    resume: bool = _key(False, "", "continue the output, or start it if there is none")
    checkpoint_every: float = _key(60, "SECONDS", "default: 60; 0 turns them off", 0)
    wall_time: float | None = _key(
        None,
        "SECONDS",
        "stop with a checkpoint, and exit code 75, before this much time (0: none)",
        0,
    )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **changes: Any) -> "Experiment":
        """From an experiment file, or from the result file of an earlier run."""
        from mpiprox.experiment.files import read_settings

        return cls.from_settings(read_settings(Path(path)) | changes)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Experiment":
        known = [key.name for key in fields(cls)]
        for key in settings:
            if key not in known:
                raise unknown("key", key, known)
        return cls(**settings)

    def run(self, comm: Any = None, *, progress: bool = False) -> "Result | None":
        """Run on all ranks of an mpi4py communicator (default: the world, which is this process
        alone without a launcher). Its rank 0 gets the result, and the others None."""
        with _launched(comm) as team:
            from mpiprox.experiment.launch import run_study

            return run_study(team, self, verbose=progress)

    def check(self, comm: Any = None) -> "list[Finding]":
        """Test the paper's assumptions, and run nothing. Rank 0 gets the findings."""
        with _launched(comm) as team:
            from mpiprox.experiment.launch import check_study

            return check_study(team, self)


@contextlib.contextmanager
def _launched(comm: Any) -> Iterator[Any]:
    comm = world() if comm is None else comm
    import threadpoolctl

    from mpiprox.parallel.team import together

    # One BLAS thread: more would fight the other ranks, and their number would change the bits.
    with together(comm) as team, threadpoolctl.threadpool_limits(1):
        yield team
