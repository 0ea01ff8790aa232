"""The optimum of each distinct problem of a sweep, solved once by whichever job first needs it."""

import json
from pathlib import Path

import numpy as np

from mpiprox.common.checksums import checksum
from mpiprox.common.errors import Failure
from mpiprox.common.keys import Keys
from mpiprox.engine.study import Study
from mpiprox.experiment.build import PROBLEMS
from mpiprox.experiment.central import all_users, solve_users
from mpiprox.experiment.options import parameters_of
from mpiprox.experiment.parts import built_in, split
from mpiprox.problems.probing import evaluate, probe_users
from mpiprox.problems.problem import User
from mpiprox.problems.traits import is_ready_made
from mpiprox.results.atomic_file import replace_text, write_failure
from mpiprox.results.lock import Lock
from mpiprox.results.reference import Reference

_MOST_REMEMBERED = 64
#: Two central solves of one problem agree better than this.
_AGREEMENT = 1e-6


class References:
    """A cache of central solutions, in memory and in a hidden folder that all jobs share.

    A file there is named by a checksum of the problem's operators. For a user's own problem, their
    values at some fixed points count too, as a checksum can miss what compiled code does.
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
        users = all_users(study.problem)
        points = np.stack([stored.x.ravel(), own.x.ravel()])
        values, distances = evaluate(users, np.tile(points, (len(users), 1, 1)), study.keys.seed)
        value_error = np.abs([stored.value, values[:, 0].sum()] - values[:, 1].sum()).max()
        is_feasible = distances[:, 0].max() <= _AGREEMENT * max(np.abs(points).max(), 1)
        return is_feasible and value_error <= _AGREEMENT * max(np.abs(values).sum(), 1)

    def _read_or_solve(self, study: Study) -> Reference | None:
        users = all_users(study.problem)
        d = study.problem.dimension
        content = checksum(d, [(user.objective, user.sets) for user in users])
        if not is_ready_made(study.problem):
            content = checksum(content, probe_users(users, d, seed=0))
        path = self._folder / f"{content[:32]}.json"
        try:
            self._folder.mkdir(exist_ok=True)
            lock = Lock(path, brief=True)
        except OSError as error:
            raise write_failure(path, error) from None
        try:
            return _read(path) or self._solve(users, study.problem.dimension, path)
        finally:
            lock.release()

    def _solve(self, users: list[User], dimension: int, path: Path) -> Reference | None:
        try:
            found = solve_users(users, dimension)
        except Failure as error:
            self.obstacle = str(error)
            return None
        x = None if found.x is None else found.x.tolist()
        replace_text(path, json.dumps(vars(found) | {"x": x}))
        return found


def _read(path: Path) -> Reference | None:
    """None if it is missing or damaged."""
    try:
        stored = json.loads(path.read_text())
        return Reference(**stored | {"x": stored["x"] and np.array(stored["x"])})
    except (OSError, ValueError, KeyError, TypeError):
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
