"""Whether a result file holds the same experiment. Resumes and sweeps both ask here.

The evidence comes in three kinds, from the cheapest to the dearest:

1. The settings, and the content of the data files. Any difference is a change.
2. A checksum of the user's code. A difference is only a doubt, since the edit may be harmless, or
   the code may hold a log or a time. Across versions of Python or mpiprox it says nothing.
3. What the code does: the problem at a few fixed points, and a replay of the stored runs. The
   replay covers the first iterations, or all of them where there is a doubt to settle.
"""

import json
import platform
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiprox import __version__
from mpiprox.common.arrays import Floats
from mpiprox.common.checksums import checksum
from mpiprox.common.counters import TIME_PARTS
from mpiprox.common.errors import InputError
from mpiprox.common.status import Status
from mpiprox.engine import outcome
from mpiprox.engine.block import Block
from mpiprox.engine.metrics import figures_at
from mpiprox.engine.replay import Replay
from mpiprox.engine.resuming import progress_of
from mpiprox.engine.study import Study
from mpiprox.experiment import files
from mpiprox.problems.probing import probes_differ
from mpiprox.results import migration, reference
from mpiprox.results.opening import open_result
from mpiprox.runtime.method import traits_of
from mpiprox.runtime.steps import PowerSteps

_THIS_RELEASE = f"mpiprox {__version__}"
_FIRST_ITERATIONS = 8
#: If no record lies among the first iterations, the next one is replayed if it took this at most.
_ROUTINE_SECONDS = 1
#: Runs that took longer are not replayed in full.
_LONGEST_REPLAY_SECONDS = 20
#: A library's functions may differ in their last digits from one host to the next.
_TOLERANCE = 1e-8
#: Another release, or an edit that is called harmless, may solve its inner problems otherwise.
_LOOSE_TOLERANCE = 1e-5


class Changed(InputError):
    """The file holds another experiment."""

    def __init__(self, path: Path, change: str) -> None:
        super().__init__(f"cannot resume {path}: {change}")


class InDoubt(Changed):
    """The code has been edited, and a replay cannot tell whether that matters."""

    def __init__(self, path: Path, edited: str, obstacle: str) -> None:
        advice = "if the edit cannot affect the results, --accept-edits goes on"
        self.reason = f"{edited} has changed, and {obstacle}; {advice}"
        super().__init__(path, self.reason)


@dataclass
class Identity:
    """What a result file keeps in order to say which experiment it holds."""

    settings: dict[str, Any]
    #: Of each file that the settings name, and of the "network" and the "step".
    digests: dict[str, Any]
    #: A checksum of each part that is Python code, and the "versions" under which they hold.
    code: dict[str, str] = field(default_factory=dict)
    #: See `problems.probing`. Empty for a ready-made problem, or if it cannot take the probes.
    probes: list[float] = field(default_factory=list)
    #: The release that made the first iterations.
    begun_by: str = _THIS_RELEASE

    @classmethod
    def of(cls, study: Study) -> "Identity":
        """Without code and probes."""
        named = {str(file): files.digest(file) for file in files.named_files(study.settings)}
        # Enough to tell Python objects apart at the start; each run keeps a checksum of the rest.
        rules = [run.rule or PowerSteps() for run in study.runs]
        steps = " ".join(f"{rule(k):.6e}" for rule in rules for k in range(8))
        parts = {"network": study.network.fingerprint, "step": zlib.crc32(steps.encode())}
        return cls(study.settings, named | parts)

    @classmethod
    def stored_in(cls, file: h5py.File, takes_steps: bool | None = None) -> "Identity":
        return cls(
            migration.settings(file, takes_steps),
            json.loads(file.attrs["digests"]),
            json.loads(file.attrs.get("code", "{}")),
            json.loads(file.attrs.get("probes", "[]")),
            file.attrs.get("begun_by", file.attrs["package"]),
        )

    def attributes(self) -> dict[str, str]:
        return {
            "experiment": files.as_toml(self.settings),
            "digests": json.dumps(self.digests),
            "code": json.dumps(self.code),
            "probes": json.dumps(self.probes),
            "begun_by": self.begun_by,
        }

    def data_digests(self) -> dict[str, Any]:
        """With every Python file alike, since an edit to one is a matter of `edited_part`."""
        return {name: "code" if _is_code(name) else own for name, own in self.digests.items()}

    def edited_part(self, stored: "Identity") -> str | None:
        """The name of a part whose code is known to differ from the stored one."""
        if self.code.get("versions") == stored.code.get("versions"):
            for part, own in self.code.items():
                if stored.code.get(part) != own:
                    return f"the {part}"
        then = stored.digests.values()
        edited = (name for name, own in self.digests.items() if _is_code(name) and own not in then)
        return next((f"the content of {name}" for name in edited), None)

    def has_code_of(self, stored: "Identity") -> bool:
        """Whether the code is known to be the same, which it is not across versions."""
        return self.code == stored.code and self.edited_part(stored) is None


def code_checksums(study: Study) -> dict[str, str]:
    """Take them before the code is used, which may fill its caches. Steps and schedules need none,
    since they are compared at every k."""
    parts = {
        "problem": ("problem", study.problem),
        "method": ("algorithm", [run.method for run in study.runs]),
        "compressor": ("compression", study.compressor),
    }
    found = {
        part: checksum(built)
        for part, (key, built) in parts.items()
        if files.names_code(study.settings.get(key))
    }
    versions = f"{_THIS_RELEASE}, Python {platform.python_version()}"
    return found and found | {"versions": versions}


def require_same_settings(identity: Identity, study: Study, path: Path) -> Identity:
    """On root. Returns the file's own identity."""
    with open_result(path, verify=True) as file:
        stored = Identity.stored_in(file, any(run.method.steps != "none" for run in study.runs))
        old = stored.settings | {"iterations": study.keys.iterations}
        if stored.begun_by != _THIS_RELEASE:
            old = migration.with_new_hints(old, study.settings)
        measured_against = reference.read(file, only_in_advance=True)
    # A tighter tolerance, like more iterations, only makes a run go on.
    if (study.keys.tolerance or 0) <= old.get("tolerance", 0):
        old.pop("tolerance", None)
        old |= {key: study.settings[key] for key in study.settings.keys() & {"tolerance"}}
    then, now = stored.data_digests(), identity.data_digests()
    changed_parts = [part for part in ("network", "step") if then.pop(part) != now.pop(part)]
    if change := files.difference(old, then, study.settings, now):
        raise Changed(path, change)
    if changed_parts:
        raise Changed(path, f"the {changed_parts[0]} has changed")
    if measured_against and _is_another_solution(study.optimum, measured_against.x):
        raise Changed(
            path, "the problem's solution has changed, and the records hold distances to it"
        )
    return stored


def require_same_behaviour(
    block: Block, path: Path, now: Identity | None, stored: Identity | None
) -> None:
    """All ranks call, and only root has the identities. The block is left without a run."""
    plan = None
    if now and stored:
        if probes_differ(now.probes, stored.probes):
            raise Changed(path, "the problem has changed (an objective or a set differs)")
        plan = _plan(block.study, path, now, stored)
    edited, tolerance, reach = block.comm.broadcast(plan)
    for run in (run for run in block.study.runs if run.name in reach):
        replay = Replay(block, run, path, tolerance)
        found = replay.first_difference(reach[run.name])
        if found is None:
            continue
        if found == replay.first_difference(reach[run.name]):
            part, when = "the method or the problem", f"iteration {found.iteration} of {run.name}"
            if found.iteration == 0:
                part, when = "the problem", "the start"
            raise Changed(path, f"{edited or part} has changed ({found.what} at {when} differs)")
        # The run does not even repeat itself, so a replay can neither raise a doubt nor settle one.
        if reach[run.name] is None:
            raise InDoubt(path, edited, f"run {run.name} comes out differently each time")


def _plan(
    study: Study, path: Path, now: Identity, stored: Identity
) -> tuple[str | None, float, dict[str, int | None]]:
    """The edited part, the tolerance, and how far to replay each run; None stands for all of it."""
    edited, accepted = now.edited_part(stored), study.keys.accept_edits
    is_own_release = stored.begun_by == _THIS_RELEASE
    with open_result(path) as file:
        runs = [(run, file["runs"][run.name]) for run in study.runs if run.name in file["runs"]]
        reach: dict[str, int | None] = {}
        for run, kept in runs:
            is_retuned = not is_own_release and traits_of(run.method).tunes_itself
            reach[run.name] = _routine_reach(kept) if now.code and not is_retuned else 0
        if edited and not accepted:
            if sum(_seconds(kept) for _, kept in runs) > _LONGEST_REPLAY_SECONDS:
                raise InDoubt(path, edited, "the runs are too long to replay")
            if any(_has_other_metrics(study, kept) for _, kept in runs):
                raise Changed(path, "the problem's metrics have changed")
            reach = dict.fromkeys(reach)
    is_strict = is_own_release and not (edited and accepted)
    return edited, _TOLERANCE if is_strict else _LOOSE_TOLERANCE, reach


def _routine_reach(run: h5py.Group) -> int:
    recorded = run["iteration"][:2].tolist()
    share = recorded[-1] / max(run.attrs["iterations"], 1)
    is_affordable = share * _seconds(run) <= _ROUTINE_SECONDS
    return max(_FIRST_ITERATIONS, recorded[-1] if is_affordable else 0)


def _seconds(run: h5py.Group) -> float:
    return sum(run.attrs[f"seconds_{part}"] for part in TIME_PARTS if part != "io")


def _has_other_metrics(study: Study, run: h5py.Group) -> bool:
    """A run that goes on may gain or lose a metric."""
    if run.attrs["status"] == Status.DIVERGED:
        return False
    then = json.loads(run.attrs["metrics"])
    now, _ = figures_at(study.problem, run["average"][-1])
    if outcome.iterations_left(progress_of(run), study.keys) is None and now.keys() != then.keys():
        return True
    both = [(now[name], then[name]) for name in now.keys() & then.keys()]
    return not all(np.isclose(*pair, _TOLERANCE, atol=0, equal_nan=True) for pair in both)


def _is_another_solution(optimum: Floats | None, stored: Floats | None) -> bool:
    if optimum is None or stored is None:
        return False
    # A solution that a script works out may differ in its last digits from host to host.
    return bool(np.linalg.norm(optimum - stored.ravel()) > 1e-9 * np.linalg.norm(optimum))


def _is_code(file: str) -> bool:
    return file.endswith(".py")
