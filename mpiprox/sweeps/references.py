"""The optimum of each distinct problem of a sweep, solved once by whichever job first needs it."""

import json
from pathlib import Path

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.checksums import checksum
from mpiprox.common.errors import Failure
from mpiprox.common.keys import Keys
from mpiprox.engine.study import Study
from mpiprox.experiment.build import PROBLEMS
from mpiprox.experiment.central import solve_users
from mpiprox.experiment.options import parameters_of
from mpiprox.experiment.parts import built_in, split
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.probing import evaluate, probe_users
from mpiprox.problems.traits import is_ready_made
from mpiprox.results.atomic_file import replace_text, write_failure
from mpiprox.results.lock import Lock
from mpiprox.results.reference import Reference

_MOST_REMEMBERED = 64
#: Two central solves of one problem agree better than this.
_AGREEMENT = 1e-6


class References:
    """A cache of central solutions, in memory and in a hidden folder that all jobs share.

    A file there is named by a checksum of the users and the coupling. For a researcher's own
    problem, its probes count too, as a checksum can miss what compiled code does.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder / ".references"
        self._known: dict[str, tuple[Reference | None, Keys]] = {}
        #: Why the last central solve that failed did so.
        self.obstacle: str | None = None

    def of(self, study: Study) -> Reference | None:
        """The optimum of the study's problem; None if it cannot be solved centrally."""
        key = _settings_of_problem(study)
        if key not in self._known:
            if len(self._known) == _MOST_REMEMBERED:
                del self._known[next(iter(self._known))]
            # `key` holds ids of objects in `study.keys`, which must stay alive so none is reused.
            self._known[key] = self._read_or_solve(study), study.keys
        return self._known[key][0]

    def confirms(self, stored: Reference, study: Study) -> bool:
        """Whether a stored optimum is one of this problem, as far as that can be found out."""
        own = self.of(study)
        if own is None or own.x is None or stored.x is None:
            return own is None or own.status == stored.status
        problem = GatheredProblem(study.problem)
        if problem.is_local:
            return _are_alike(stored, own)
        users = problem.users
        points = np.stack([stored.x.ravel(), own.x.ravel()])
        values, distances = evaluate(users, np.tile(points, (len(users), 1, 1)), study.keys.seed)
        value_error = np.abs([stored.value, values[:, 0].sum()] - values[:, 1].sum()).max()
        is_feasible = distances[:, 0].max() <= _AGREEMENT * max(np.abs(points).max(), 1)
        return is_feasible and value_error <= _AGREEMENT * max(np.abs(values).sum(), 1)

    def _read_or_solve(self, study: Study) -> Reference | None:
        problem = GatheredProblem(study.problem)
        parts = [
            (user.objective, user.sets, user.coordinates, user.auxiliaries, user.contribution)
            for user in problem.users
        ]
        # A checksum takes only so many objects, so the coupling comes first.
        content = checksum(problem.dimension, problem.coupling, parts)
        if not is_ready_made(study.problem):
            content = checksum(content, probe_users(problem, seed=0))
        path = self._folder / f"{content[:32]}.json"
        try:
            self._folder.mkdir(exist_ok=True)
            lock = Lock(path, brief=True)
        except OSError as error:
            raise write_failure(path, error) from None
        try:
            return _read(path) or self._solve(problem, path)
        finally:
            lock.release()

    def _solve(self, problem: GatheredProblem, path: Path) -> Reference | None:
        try:
            found = solve_users(problem)
        except Failure as error:
            self.obstacle = str(error)
            return None
        replace_text(path, json.dumps(vars(found), default=np.ndarray.tolist))
        return found


def _are_alike(stored: Reference, own: Reference) -> bool:
    """For a local problem. A stored optimum lacks the auxiliaries, so it cannot be put into the
    users' operators. Instead it must be the one that has just been found, with the same prices."""
    pairs = (stored.x, own.x), (stored.value, own.value), (stored.prices, own.prices)
    return all(_agree(then, now) for then, now in pairs)


def _agree(then: Floats | float | None, now: Floats | float | None) -> bool:
    if then is None or now is None:
        return then is now
    allowed = _AGREEMENT * max(np.abs(now).max(), 1)
    return np.size(then) == np.size(now) and np.abs(np.ravel(then) - now).max() <= allowed


def _read(path: Path) -> Reference | None:
    """None if it is missing or damaged."""
    try:
        stored = json.loads(path.read_text())
        arrays = {name: np.array(own) for name, own in stored.items() if isinstance(own, list)}
        return Reference(**stored | arrays)
    except (OSError, ValueError, AttributeError, TypeError):
        return None


def _settings_of_problem(study: Study) -> str:
    """Within one job, studies that agree in these have the same problem."""
    keys = study.keys
    name, options = split(keys.problem, "problem")
    maker = built_in(name, "problem", PROBLEMS)
    is_seeded = callable(maker) and "seed" in parameters_of(maker)
    seed = keys.seed if is_seeded else None
    return repr([*map(_by_identity, (maker, options, keys.data)), keys.users, keys.dimension, seed])


def _by_identity(value: object) -> object:
    if isinstance(value, dict):
        return [_by_identity(item) for item in value.items()]
    if isinstance(value, list | tuple):
        return [_by_identity(item) for item in value]
    return value if isinstance(value, str | int | float | None) else ("object", id(value))
