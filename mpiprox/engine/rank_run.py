"""One rank's part of a run: the method's state, and its iterations."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator
from time import perf_counter

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.study import PlannedRun
from mpiprox.kernels import streams
from mpiprox.operators.checks import checked_result
from mpiprox.parallel.clock import Clock
from mpiprox.parallel.exchange import PAST_PREFIX, parse_past_name
from mpiprox.parallel.gathering import gather_entries
from mpiprox.runtime import saving, sleeping
from mpiprox.runtime.context import RunContext
from mpiprox.runtime.method import AnyMethod, traits_of
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.state import OtherState, Saved
from mpiprox.runtime.steps import OwnSteps, PowerSteps, StepRule, constant
from mpiprox.runtime.unaliasing import Unaliaser, arrays_in, copy_arrays
from mpiprox.runtime.users import Users


class RankRun:
    """One run, which is one method with one step rule, on the users of one rank.

    It is made at iteration 0. It owns a copy of the method, the method's state, and the `Users`
    through which the method works. `advance` makes iterations, and `restore` jumps to a checkpoint;
    nothing else changes the state. Between calls the state is that of iteration `k`, which is the
    same on all ranks, and no message of the run is in flight. All ranks must make the same calls.
    """

    def __init__(self, local: LocalStudy, plan: PlannedRun) -> None:
        self.local = local = local.for_run(plan)
        self.variables = local.variables
        self.comm = local.comm
        self.study = local.study
        self.partition = local.partition
        self.tiles = local.tiles
        self.plan = plan
        #: How many iterations have been made.
        self.k = 0
        self.context = RunContext(
            self.comm,
            self.partition,
            plan.network,
            self.tiles,
            self.study.compressor,
            plan.name,
            plan.method.needs,
            self.study.timing,
        )
        self.counters = self.context.counters
        self.users = self.variables.users(self.context)
        #: What `assess` found when it was last asked.
        self.latest_residuals: Residuals | None = None
        self._assessed_at: int | None = None

        began = perf_counter()
        self.method = copy.copy(plan.method)
        self.method.step = plan.rule or self._default_rule()
        self._start(*self._start_and_duals())
        self._add_compute_time(began, communicating=0)

    def _start(self, x: Floats, duals: dict[str, Entries]) -> None:
        self.state = self.method.start(self.users, x)
        self.comm.lockstep.stretches += 1
        self._require_estimates("start")
        copy_arrays(self.state)
        if self.context.waking:
            sleeping.give_each_its_own(self.users, self.state)
        if duals:
            self.method.take_duals(self.users, self.state, duals)

        # A checkpoint is restored into a new state, so these must stay as `start` left them.
        self._signatures = saving.signatures(self._state_parts())
        self._constants = _frozen_attributes(self.method)
        self._unalias = Unaliaser().check if len(arrays_in(self.state)) > 1 else None

    def close(self) -> None:
        """Free the run's MPI requests."""
        self.context.exchange.close()

    @property
    def x(self) -> Floats:
        """The estimates of this rank's users, in the shape that its `variables` give them."""
        return np.ascontiguousarray(self.state.x, dtype=np.float64)

    def advance(self, until: int) -> None:
        """Make the iterations from k up to `until`. This is the engine's inner loop."""
        began = perf_counter()
        communicating = self.counters.exchange + self.counters.waiting
        # Local names spare each iteration a few look-ups.
        begin_iteration = self.context.begin_iteration
        update = self._update_awake if self.context.waking else self.method.update
        if self.context.clock:
            update = functools.partial(_update_in_time, self.context.clock, update)
        exchange = self.context.exchange
        has_delays = self.plan.network.max_delay > 0
        for k in range(self.k, until):
            begin_iteration(k)
            self.state = update(self.users, self.state, k)
            if self.state is None:
                self._require_estimates("update")
            if has_delays:
                exchange.require_all_rounds()
            # A resumed state has arrays of its own, so for the same bits a running one must too.
            if self._unalias:
                self._unalias(self.state)
        exchange.flush()
        self.comm.lockstep.stretches += 1
        self._add_compute_time(began, communicating)
        were_the_first = self.k == 0
        self.k = until
        self._require_estimates("update")
        if were_the_first:
            # A state that no checkpoint could hold should be refused now, and not after hours.
            self.saved_parts()

    def _update_awake(self, users: Users, state: object, k: int) -> object:
        context = self.context
        assert context.waking
        context.awake = context.waking(k)
        state = sleeping.update_awake(self.method.update, users, state, k)
        context.awake = None
        return state

    def assess(self, counted: bool = False) -> Residuals | None:
        """The worst of all ranks' residuals. A `counted` test adds its sums, its evaluations and
        its waiting to the method's. Its computing time always counts as diagnostics."""
        if self._assessed_at != self.k:
            with contextlib.nullcontext() if counted else self.context.uncounted(self.k):
                own = self.method.assess(self.users, self.state)
            if own is not None:
                sizes = [math.inf if math.isnan(v) else v for v in (own.primal, own.dual, own.gap)]
                primal, dual, gap = self.comm.allreduce_max(*sizes)
                own = Residuals(primal, dual, gap, own.certificate)
            self._assessed_at = self.k
            self.latest_residuals = own
        return self.latest_residuals

    def have_all_stepped(self) -> bool:
        """Whether every user has left its start behind. All ranks call it."""
        ticks = self.context.exchange.ticks
        return ticks.have_all_stepped() if ticks else self.k > 0

    def require_finite(self) -> None:
        is_finite = np.isfinite(self.x).all(axis=(1, 2))
        if not is_finite.all():
            user = self.variables.user_of_rows[is_finite.argmin()]
            raise self.context.diverged(user, self.k, "estimate")

    def neighbours_averages(self) -> Floats:
        """v(k) = W(k) x(k), by a round of its own. With only a server, all have that already."""
        if self.plan.network.is_unused:
            return self.x
        with self.context.uncounted(self.k):
            return self.users.mix(self.x)

    def duals(self) -> dict[str, Entries]:
        """Those of the first sample, which only the first group of ranks has."""
        with self.context.uncounted(self.k):
            duals = self.method.duals(self.users, self.state)
        kept = slice(None if self._is_in_first_group else 0)
        return {name: Entries(own.labels[kept], own.values[kept]) for name, own in duals.items()}

    def own_counts(self) -> list[int]:
        """This rank's terms of the `COUNTS`, which add up to the run's over all ranks."""
        return self.counters.own_terms(self.comm.is_root, self._is_in_first_group)

    def step(self, k: int) -> float:
        """α_k, or what a method without steps gives in its place."""
        if self.method.steps == "none":
            return self.method.own_step(self.state)
        return float(self.method.step(k))

    def nominal_step(self) -> float:
        """The number that a result gives as the run's step: the given one, or the first."""
        return self.plan.rule.scale if isinstance(self.plan.rule, PowerSteps) else self.step(0)

    def gathered(self, entries: Entries) -> Iterator[Entries]:
        """On root, all ranks' entries in pieces, with users and samples numbered as in the whole
        study. Nothing is sent until it is iterated over, which every rank must do."""
        return self._gathered(entries, self.partition.own_users, self.partition.users)

    def gathered_estimates(self, x: Floats) -> Iterator[Entries]:
        """The same for an array like x. The labels have the number of a row in place of a user."""
        return self._gathered(Entries.of(x), self.variables.rows, self.variables.stored_shape[0])

    def _gathered(self, entries: Entries, numbers: Ints, count: int) -> Iterator[Entries]:
        labels = entries.labels.copy()
        labels[:, 0] = numbers[labels[:, 0]]
        labels[:, 1] += self.partition.group.samples.start
        return gather_entries(self.comm, self.partition, Entries(labels, entries.values), count)

    def saved_parts(self) -> dict[str, Saved]:
        """Everything besides x that the next iterations depend on, by its name in a checkpoint."""
        parts = self._state_parts()
        if saving.signatures(parts) != self._signatures:
            raise saving.changed_signature()
        self._require_constants()
        for name, by_age in self.context.exchange.past_messages.items():
            # The oldest of the delayed messages is dropped in the next round, unread.
            by_point = by_age[:-1].transpose(1, 2, 0, 3)
            is_by_link = parse_past_name(name)[0]
            if is_by_link:
                parts[name] = saving.SavedKeyedArray.by_link(by_point, self.users.links)
            else:
                parts[name] = saving.SavedArray(by_point, self.users.shape[:2])
        if clock := self.context.clock:
            parts |= saving.parts_of_clock(clock, (len(self.users.numbers), self.users.shape[1]))
        return parts

    def restore(
        self, k: int, x: Floats, names: Collection[str], read: Callable[[str], Entries]
    ) -> None:
        """Go from iteration 0 to a checkpoint, whose parts have these names. If they are not
        those of the state, it raises `OtherState`."""
        self.k = k
        if "x" in self.state.__dataclass_fields__:
            object.__setattr__(self.state, "x", x)
        # Delayed messages get their arrays in the first round, which a resumed run has not made.
        for name in (name for name in names if name.startswith(PAST_PREFIX)):
            is_by_link, dtype, width = parse_past_name(name)
            senders = len(self.users.links) if is_by_link else len(x)
            shape = self.plan.network.max_delay + 1, senders, x.shape[1], width
            self.context.exchange.past_messages[name] = np.zeros(shape, dtype)
        if self.context.clock:
            self.context.clock.make_room_for(names)
        for name, part in self.saved_parts().items():
            if name not in names:
                raise OtherState(f"its checkpoint has no {name}")
            part.restore(read(name))

    def finish_restoring(self) -> None:
        """Once all ranks have their state, since the method may communicate."""
        with self.context.uncounted(self.k):
            self.method._follow_restored(self.users)

    def start_again(self, x: Floats) -> None:
        """Go on from these estimates alone, after a `restore` that has failed on some rank."""
        with self.context.uncounted(self.k):
            self._start(x, {})

    @property
    def _is_in_first_group(self) -> bool:
        return self.partition.group is self.partition.groups[0]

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

    def _start_and_duals(self) -> tuple[Floats, dict[str, Entries]]:
        """x(0), and the duals of a warm start."""
        study = self.study
        x = np.zeros(self.users.shape)
        if study.warm_start:
            solution, duals = study.warm_start.read(
                self.plan.method_name, study.shape, self.variables.holders, self.users.numbers
            )
            x[...] = self.variables.point(solution)
            return x, duals
        is_random = self.method.starts_at_random
        if self.variables.holders is not None and traits_of(self.method).starts_holdings_at_zero:
            is_random = False
        for tile in self.tiles:
            if not (is_random or tile.starts):
                continue
            own = tile.take(x)
            if is_random:
                labels = tile.labels.users[:, None], tile.labels.samples
                uniform = streams.uniform(study.keys.seed, "start", *labels, count=own.shape[2])
                own[...] = 4 * uniform.transpose(1, 2, 0) - 2
            for place, start in tile.starts.items():
                own[place] = start
            tile.put(x, own)
        if self.plan.network.is_unused:
            # There is one x, the server's.
            x[...] = self.variables.mean(x)
        return x, {}

    def _add_compute_time(self, began: float, communicating: float) -> None:
        """The time since `began`, less what the seconds spent `communicating` have grown by."""
        grown = self.counters.exchange + self.counters.waiting - communicating
        self.counters.compute += perf_counter() - began - grown

    def _require_estimates(self, call: str) -> None:
        source = f"{self.plan.method_name}.{call}"
        if not (dataclasses.is_dataclass(self.state) and hasattr(self.state, "x")):
            raise InputError(f"{source} must return a dataclass with the estimates in its field x")
        checked_result(self.state.x, self.users.shape, f"the x of {source}")

    def _require_constants(self) -> None:
        for name, value in vars(self.method).items():
            declared = getattr(type(self.method), name, None)
            is_cache = isinstance(declared, functools.cached_property)
            if value is not self._constants.get(name) and not is_cache:
                raise InputError(
                    f"{self.plan.method_name}.update sets self.{name}, which a checkpoint would "
                    "lose; keep it in the state"
                )

    def _state_parts(self) -> dict[str, Saved]:
        points = len(self.users.numbers), self.users.shape[1]
        parts = saving.saved_parts(self.state, points, self.users)
        parts.pop("x", None)
        return parts


def _update_in_time(
    clock: Clock,
    update: Callable[[Users, object, int], object],
    users: Users,
    state: object,
    k: int,
) -> object:
    with clock.iteration(k):
        return update(users, state, k)


def _frozen_attributes(method: AnyMethod) -> dict[str, object]:
    """Makes the arrays among them read-only, since no checkpoint would hold a change."""
    for name, value in vars(method).items():
        if isinstance(value, np.ndarray):
            view = value.view()
            view.flags.writeable = False
            vars(method)[name] = view
    return dict(vars(method))
