"""The optimum of each distinct problem of a sweep, solved once by whichever job first needs it."""

import json
from pathlib import Path

import numpy as np

from mpiprox.checksums import checksum
from mpiprox.engine.study import Study
from mpiprox.errors import Failure
from mpiprox.experiment.build import PROBLEMS
from mpiprox.experiment.central import all_users, solve_users
from mpiprox.experiment.options import parameters_of
from mpiprox.experiment.parts import built_in, split
from mpiprox.problems.problem import User
from mpiprox.results.lock import Lock
from mpiprox.results.reference import Reference
from mpiprox.results.store import replace_text, write_failure

_MOST_REMEMBERED = 64


class References:
    """They lie in a hidden folder, each named after the checksum of its problem's users."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / ".references"
        self._known: dict[str, Reference | None] = {}
        #: Why a problem has none.
        self.obstacle: str | None = None

    def of(self, study: Study) -> Reference | None:
        key = _settings_of_problem(study)
        if key not in self._known:
            if len(self._known) == _MOST_REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = self._read_or_solve(study)
        return self._known[key]

    def _read_or_solve(self, study: Study) -> Reference | None:
        users = all_users(study.problem)
        content = checksum(study.problem.dimension, [(user.objective, user.sets) for user in users])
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
    return checksum(id(maker), options, keys.data, keys.users, keys.dimension, seed)
