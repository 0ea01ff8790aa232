"""The keys of an experiment. Each is declared here once, as a key of the file, a flag and an
argument of `Experiment`."""

import enum
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

#: A name, "FILE.py:NAME", a dict of a "name" and its options, or the Python object itself.
Part = Any
Rule = Literal["metropolis", "lazy-metropolis", "max-degree", "out-degree", "given"]


class Form(enum.Enum):
    """What kind of value a key takes."""

    VALUE = enum.auto()
    SWITCH = enum.auto()
    FILE = enum.auto()
    PART = enum.auto()
    PARTS = enum.auto()
    #: Numbers or parts.
    STEPS = enum.auto()
    #: Whole numbers, or "all".
    ITERATIONS = enum.auto()


@dataclass(frozen=True)
class Key:
    help: str
    form: Form = Form.VALUE
    #: What stands for the value in `--help`.
    metavar: str | None = None
    least: float | None = None
    #: Whether it steers a job without changing the result.
    of_job: bool = False
    #: Whether the name of its part is that of a file.
    names_file: bool = False
    #: The heading in `--help` of this key and those that follow.
    heading: str | None = None


def key(default: Any, *details: Any, kw_only: bool = False, **named: Any) -> Any:
    return field(default=default, kw_only=kw_only, metadata={"key": Key(*details, **named)})


@dataclass(frozen=True)
class Keys:
    problem: Part = key(
        "l1-balls",
        "l1-balls (the paper's; default), svm, logistic, lp, lasso, lad or operators",
        Form.PART,
        heading="the problem",
    )
    data: str | Path | None = key(None, "the problem's data file", Form.FILE)
    users: int | None = key(
        None, "default: what the data or network fix, else 48", metavar="M", least=1
    )
    dimension: int | None = key(
        None, "of a random l1-balls instance (default: 100)", metavar="D", least=1
    )
    network: Part = key(
        None,
        "a graph file, or paper (default if the users allow it), ring (else), path, star, "
        "complete, grid, torus, hypercube, exponential, erdos-renyi, random-geometric, "
        "random-regular, small-world",
        Form.PART,
        heading="the network",
    )
    weights: Rule | None = key(
        None,
        "metropolis, lazy-metropolis, max-degree, out-degree or given (default: given for the "
        "paper's network and for weight matrices, out-degree for push-diging on a directed graph, "
        "else metropolis)",
        metavar="RULE",
    )
    schedule: Part = key(
        "fixed",
        "fixed (default), matchings, periodic, one-peer-exponential, link-failures, gossip, "
        "sleep or trace",
        Form.PART,
    )
    faults: Part = key((), "any of loss, delay, noise, quantisation", Form.PARTS)
    compression: Part = key(
        None,
        "top-k fraction=X, random-k fraction=X or quantise bits=N (default: none)",
        Form.PART,
        kw_only=True,
    )
    algorithm: Part = key(
        ("proximal", "subgradient"),
        "any of proximal, subgradient, primal-dual, pdhg, dgd, extra, nids, gradient-tracking, "
        "push-diging, admm, choco (default: the first two)",
        Form.PARTS,
        heading="the runs",
    )
    step: Part = key(
        None,
        "one run for each with each method that takes a step; it is constant, or for proximal, "
        "subgradient, dgd and choco STEP / (k + offset)^power (default: 1 and 1e-3 for proximal "
        "and subgradient; the others work one out from the problem)",
        Form.STEPS,
    )
    step_offset: float = key(1, "default: 1", metavar="X")
    step_power: float = key(1, "default: 1; the theorem needs 1/2 < power <= 1", metavar="X")
    projections: int = key(
        1, "random projections in an iteration (default: 1)", metavar="B", least=1
    )
    samples: int | None = key(
        None, "independent repetitions (default: 100 for l1-balls, else 1)", metavar="S", least=1
    )
    iterations: int = key(1000, "default: 1000", metavar="K", least=0)
    tolerance: float | None = key(
        None,
        "stop at a record where all users agree and are feasible to within X; primal-dual "
        "and pdhg need their relative residuals and gap below X (default, or 0: never stop early)",
        metavar="X",
        least=0,
    )
    start_from: Part = key(
        None,
        "a result file, perhaps with run=NAME, whose solution and duals are the start",
        Form.PART,
        metavar="FILE",
        names_file=True,
        kw_only=True,
    )
    seed: int = key(0, "of every random value (default: 0)", metavar="N", least=0)
    allow_violations: bool = key(False, "run even if an assumption of a method fails", Form.SWITCH)
    record_every: int | None = key(
        None,
        "default: every k to 10, every 10th to 100, 50th to 1000, 200th to 10000, ...",
        metavar="N",
        least=1,
        heading="the output",
    )
    save_estimates: list[int] | Literal["all"] | None = key(
        None, "iterations at which to save all estimates, or `all` records", Form.ITERATIONS
    )
    theory: bool = key(False, "save what the paper's rate propositions need", Form.SWITCH)
    output: str | Path | None = key(
        None, "the result and checkpoint (default: a new name)", Form.FILE, of_job=True
    )
    force: bool = key(False, "replace an existing output", Form.SWITCH, of_job=True)
    resume: bool = key(
        False, "continue the output, or start it if there is none", Form.SWITCH, of_job=True
    )
    checkpoint_every: float = key(
        60, "default: 60; 0 turns them off", metavar="SECONDS", least=0, of_job=True
    )
    wall_time: float | None = key(
        None,
        "stop with a checkpoint, and exit code 75, before this much time (0: none)",
        metavar="SECONDS",
        least=0,
        of_job=True,
    )
    groups: int | Literal["auto"] | None = key(
        None,
        "split the ranks into G groups, each with all the users and a share of the samples; `auto` "
        "picks the fastest split, and the result is the same (default: 1, or as few as possible)",
        metavar="G",
        least=1,
        of_job=True,
        heading="the ranks",
        kw_only=True,
    )


KEYS: dict[str, Key] = {declared.name: declared.metadata["key"] for declared in fields(Keys)}
