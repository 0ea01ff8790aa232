"""One rank's part of a run: the method's state, and its iterations."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Collection
from time import perf_counter
from typing import Any

import numpy as np

from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.errors import InputError
from mpiprox.engine.study import PlannedRun, Study
from mpiprox.kernels import streams
from mpiprox.operators.checks import checked_result
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.exchange import PAST_PREFIX, parse_past_name
from mpiprox.parallel.partition import Partition
from mpiprox.runtime import state as states
from mpiprox.runtime.method import Method
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.steps import OwnSteps, PowerSteps, StepRule, constant
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users


class Block:
    def __init__(
        self, comm: Communicator, partition: Partition, study: Study, tiles: list[Tile]
    ) -> None:
        self.comm, self.partition, self.study, self.tiles = comm, partition, study, tiles

    def begin(self, run: PlannedRun) -> None:
        """Go to iteration 0 of a run."""
        study, self.run, self.k = self.study, run, 0
        self.users = Users(
            self.comm,
            self.partition,
            run.network,
            self.tiles,
            study.compressor,
            run.name,
            run.method.needs,
        )
        self.counters, began = self.users.counters, perf_counter()
        self.method: Method[Any] = copy.copy(run.method)
        self.method.step = run.rule or self._default_rule()
        x = self._starting_points()
        duals: dict[str, Entries] = {}
        if study.warm_start:
            x[...], duals = study.warm_start.read(run.method_name, study.shape, self.users.numbers)
        self.state = self.method.start(self.users, x)
        self.comm.lockstep.stretches += 1
        self._require_estimates("start")
        states.copy_arrays(self.state)
        if duals:
            self.method.take_duals(self.users, self.state, duals)
        self._assessed: tuple[int, Residuals | None] = -1, None
        self._forms = {name: states.form_of(part) for name, part in self._state_parts().items()}
        self._constants = _frozen_attributes(self.method)
        self._separate = states.Separator() if states.count_arrays(self.state) > 1 else None
        self.counters.compute = (
            perf_counter() - began - self.counters.exchange - self.counters.waiting
        )

    def end(self) -> None:
        """Free the run's channels and its state."""
        self.users._exchange.close()
        del self.state, self.users

    def _default_rule(self) -> StepRule:
        if self.method.steps == "none":
            return PowerSteps()
        found = self.method.default_step(self.users)
        if isinstance(found, PowerSteps):
            return found
        if callable(found):
            return OwnSteps(found)
        if np.size(found) != 1:
            raise InputError("default_step must return one number, or a function of k")
        return constant(float(np.asarray(found).item()))

    def _starting_points(self) -> Floats:
        x = np.zeros(self.users.shape)
        for tile in self.tiles:
            if self.method.starts_at_random:
                labels = tile.labels.users[:, None], tile.labels.samples
                uniform = streams.uniform(self.study.keys.seed, "start", *labels, count=x.shape[2])
                x[tile.rows] = 4 * uniform.transpose(1, 2, 0) - 2
            for user, start in tile.starts.items():
                x[tile.rows.start + user] = start
        return x

    @property
    def x(self) -> Floats:
        return np.ascontiguousarray(self.state.x, dtype=np.float64)

    def advance(self, until: int) -> None:
        """Iterate up to x(until)."""
        users, update, counters = self.users, self.method.update, self.counters
        began, not_computing = perf_counter(), counters.exchange + counters.waiting
        delays = self.run.network.max_delay > 0
        for k in range(self.k, until):
            users._begin_iteration(k)
            self.state = update(users, self.state, k)
            if self.state is None:
                self._require_estimates("update")
            if delays:
                users._exchange.require_all_rounds()
            if self._separate:
                self._separate(self.state)
        users._exchange.flush()
        self.comm.lockstep.stretches += 1
        counters.compute += (
            perf_counter() - began - (counters.exchange + counters.waiting - not_computing)
        )
        first_stretch, self.k = self.k == 0, until
        self._require_estimates("update")
        if first_stretch:
            self.saved_parts()

    def _require_estimates(self, call: str) -> None:
        source = f"{self.run.method_name}.{call}"
        if not (dataclasses.is_dataclass(self.state) and hasattr(self.state, "x")):
            raise InputError(f"{source} must return a dataclass with the estimates in its field x")
        checked_result(self.state.x, self.users.shape, f"the x of {source}")

    def require_finite(self) -> None:
        if not (finite := np.isfinite(self.x).all(axis=(1, 2))).all():
            raise self.users._diverged(
                self.partition.own_users[finite.argmin()], self.k, "estimate"
            )

    def averages(self) -> Floats:
        """v(k) = W(k) x(k), by a round of its own."""
        with self.users._off_the_record(self.k):
            return self.users.mix(self.x)

    def assess(self, counted: bool = False) -> Residuals | None:
        """The worst of all ranks' residuals. A `counted` test is part of the method's cost."""
        if self._assessed[0] != self.k:
            with contextlib.nullcontext() if counted else self.users._off_the_record(self.k):
                own = self.method.assess(self.users, self.state)
            if own is not None:
                sizes = [math.inf if math.isnan(v) else v for v in (own.primal, own.dual, own.gap)]
                primal, dual, gap = self.comm.allreduce_max(*sizes)
                own = Residuals(primal, dual, gap, own.certificate)
            self._assessed = self.k, own
        return self._assessed[1]

    @property
    def latest_residuals(self) -> Residuals | None:
        return self._assessed[1]

    def duals(self) -> dict[str, Entries]:
        """Those of the first sample, which only the first group of ranks has."""
        with self.users._off_the_record(self.k):
            duals = self.method.duals(self.users, self.state)
        rows = slice(None if self.partition.group is self.partition.groups[0] else 0)
        return {name: Entries(own.labels[rows], own.values[rows]) for name, own in duals.items()}

    def step(self, k: int) -> float:
        """α_k, or what a method without steps gives in its place."""
        if self.method.steps == "none":
            return self.method.own_step(self.state)
        return float(self.method.step(k))

    def nominal_step(self) -> float:
        """The number that a result gives as the run's step: the given one, or the first."""
        return self.run.rule.scale if isinstance(self.run.rule, PowerSteps) else self.step(0)

    def labelled(self, entries: Entries) -> Entries:
        """Entries of this block under the global numbers of their users and samples."""
        labels = entries.labels.copy()
        labels[:, 0] = self.partition.own_users[labels[:, 0]]
        labels[:, 1] += self.partition.group.samples.start
        return Entries(labels, entries.values)

    def _state_parts(self) -> dict[str, states.Saved]:
        parts = states.saved_parts(self.state, self.users.shape[:2], lambda: self.users.links)
        parts.pop("x", None)
        return parts

    def saved_parts(self) -> dict[str, states.Saved]:
        """Everything besides x that the next iterations depend on."""
        parts = self._state_parts()
        if {name: states.form_of(part) for name, part in parts.items()} != self._forms:
            raise states.changed_form()
        for name, value in vars(self.method).items():
            is_cached = hasattr(getattr(type(self.method), name, None), "attrname")
            if value is not self._constants.get(name) and not is_cached:
                raise InputError(
                    f"{self.run.method_name}.update sets self.{name}, which a checkpoint would "
                    "lose; keep it in the state"
                )
        for name, history in self.users._exchange.past_messages.items():
            # The oldest messages can no longer be asked for.
            by_point = history[:-1].transpose(1, 2, 0, 3)
            if parse_past_name(name)[0]:
                parts[name] = states.SavedLinkArray(by_point, self.users.links)
            else:
                parts[name] = states.SavedArray(by_point, self.users.shape[:2])
        return parts

    def restore(
        self, k: int, x: Floats, names: Collection[str], read: Callable[[str], Entries]
    ) -> None:
        """Go from iteration 0 to a checkpoint, whose parts have these names."""
        self.k = k
        if "x" in self.state.__dataclass_fields__:
            object.__setattr__(self.state, "x", x)
        for name in (name for name in names if name.startswith(PAST_PREFIX)):
            by_link, dtype, width = parse_past_name(name)
            rows = len(self.users.links) if by_link else len(x)
            shape = self.run.network.max_delay + 1, rows, x.shape[1], width
            self.users._exchange.past_messages[name] = np.zeros(shape, dtype)
        for name, part in self.saved_parts().items():
            if name in names:
                part.restore(read(name))
            else:
                raise InputError(f"cannot resume run {self.run.name}: its checkpoint has no {name}")


def _frozen_attributes(method: Method[Any]) -> dict[str, Any]:
    """Makes the arrays among them read-only, since no checkpoint would hold a change."""
    for name, value in vars(method).items():
        if isinstance(value, np.ndarray):
            vars(method)[name] = view = value.view()
            view.flags.writeable = False
    return dict(vars(method))
