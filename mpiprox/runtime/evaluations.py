"""The calls on the objectives and the sets of a rank's users."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats
from mpiprox.common.counters import Counters
from mpiprox.common.errors import InputError
from mpiprox.kernels.streams import PointStreams
from mpiprox.operators.objective import Objective, Step, is_known_nonsmooth, unbatched
from mpiprox.operators.objective_stack import ObjectiveStack, Part
from mpiprox.operators.sums import leaves
from mpiprox.runtime.arguments import chosen_users, points, prox_steps
from mpiprox.runtime.batches import Batch, checked_size
from mpiprox.runtime.context import RunContext
from mpiprox.runtime.holdings import CouplingRows
from mpiprox.runtime.local_solves import AddedTerms, LocalSolves, checked_square
from mpiprox.runtime.meter import Work
from mpiprox.runtime.tile import Tile, in_order_of_user

#: For a call on some part of the objectives: each tile, its stack of those parts, and the cost.
Plan = list[tuple[Tile, ObjectiveStack, Work]]


class Evaluations:
    """The part of `Users` that sends no message."""

    #: That of the estimates on this rank: (users, samples, d), or (holdings, samples, 1).
    shape: tuple[int, int, int]
    #: The users in small groups, for `mix_tiles`.
    tiles: list[Tile]
    #: What the run has cost so far. A method that evaluates operators by itself adds to it.
    counters: Counters
    #: For a method that `handles` a coupling: its rows, if the problem has any.
    coupling: CouplingRows | None = None

    def __init__(self, context: RunContext) -> None:
        self.tiles = context.tiles
        self.shape = len(context.partition.own_users), *self.tiles[0].shape[1:]
        self.counters = context.counters
        self._context = context
        self._exchange = context.exchange
        self._meter = context.meter
        #: By tile, the smooth part and what its gradient costs, for each size of batch.
        self._gradient_plans: dict[int | None, Plan] = {}

    def uniform(self, *shape: int) -> Floats:
        """Seeded random numbers, which `Users` provides."""
        raise NotImplementedError

    def only(self, chosen: ArrayLike) -> AbstractContextManager[None]:
        """Inside `with users.only(chosen):`, only these users evaluate and are charged for it.

        `chosen` has True or False for each of the rank's users, in the shape (users, 1, 1). The
        others act as if they had no objective and no sets: their gradient is 0, and a prox or a
        projection leaves their point. Messages and sums are not affected. Blocks may be nested.
        """
        return self._meter.only(chosen_users(chosen, len(self._context.partition.own_users)))

    def gradient(self, x: ArrayLike, batch: int | Batch | None = None) -> Floats:
        """∇s_i(x_i), where s_i is the smooth part of f_i.

        If the rest has no prox, or the method needs `SMOOTH`, it is a subgradient of all of f_i.

        With `batch`, an unbiased estimate from that many of the user's rows, drawn with
        replacement; a user with no more rows than that takes them all. A number draws new rows at
        each call, and the result of `users.batch` gives the same rows again.

        If the rest is left out of the gradient, a run that never calls `prox_of_rest` ends with a
        warning, or with an error if the rest is your own and so might be smooth.
        """
        x = points(x, self.shape, "gradient")
        if batch is None:
            return self._gradients(x, self._full_gradients, None)
        uniform = self._batches(batch)
        return self._gradients(x, self._gradient_plan(uniform.shape[2]), uniform)

    def _gradients(self, x: Floats, plan: Plan, uniform: Floats | None) -> Floats:
        gradient = np.empty(self.shape)
        if len(plan) == 1:  # One tile has all rows, and views of them would only cost time.
            _, stack, work = plan[0]
            stack.subgradient(x, gradient, uniform, self._meter.charge(work))
            return gradient
        for tile, stack, work in plan:
            rows = tile.rows
            drawn = None if uniform is None else uniform[rows]
            stack.subgradient(x[rows], gradient[rows], drawn, self._meter.charge(work))
        return gradient

    def prox_of_rest(self, x: ArrayLike, step: ArrayLike) -> Floats:
        """prox_{step r_i}(x_i), where r_i is f_i without its smooth part; steps as for `prox`."""
        x = points(x, self.shape, "prox_of_rest").copy()
        steps = prox_steps(step, self.shape)
        for tile, rest, work in self._rests:
            rest.prox(x[tile.rows], _steps_of_tile(steps, tile.rows), self._meter.charge(work))
        return x

    def prox(self, x: ArrayLike, step: ArrayLike) -> Floats:
        """prox_{step f_i}(x_i).

        The step is a number, or an array (users or 1, samples or 1, d or 1). It may differ by
        coordinate if f_i allows that, as sums over the coordinates do.

        Those are `WeightedL1`, `ElasticNet`, `Linear`, `Huber` and the losses `Logistic`, `Hinge`
        and `AbsoluteDeviation`; other objectives refuse such a step.
        """
        x = points(x, self.shape, "prox").copy()
        steps = prox_steps(step, self.shape)
        for tile in self.tiles:
            chosen = self._meter.charge(tile.prox_work)
            tile.objective.prox(x[tile.rows], _steps_of_tile(steps, tile.rows), chosen)
        return x

    def minimise(
        self, linear: ArrayLike, square: ArrayLike = 0, row_square: ArrayLike = 0
    ) -> Floats:
        """Each user's minimiser, over all its sets, of

            f_i(x) + ⟨linear, x⟩ + Σ_j square_j x_j²/2 + Σ_r row_square_r (C_i x)_r²/2.

        The method must need `LOCAL_SOLVES`. `linear` is shaped like x. The squares are numbers, or
        arrays with one sample, by coordinate and by holding of a coupling's row. A solver is set up
        anew whenever they change. Each user's solve counts as a prox, and as a projection if it has
        sets. If one has no minimiser, the run ends with a message.
        """
        terms = self._added_terms(linear, square, row_square)
        for tile in self.tiles:
            self._meter.charge(tile.prox_work)
        self._meter.charge(self._work_in_sets)
        return self._whole_problems.minimise(terms)

    def prox_in_sets(self, x: ArrayLike, step: float) -> Floats:
        """`prox_of_rest` over all of each user's sets. The method must need `LOCAL_SOLVES`."""
        if not self._users_with_sets:
            return self.prox_of_rest(x, step)
        for work in self._work_of_rests_in_sets:
            self._meter.charge(work)
        self._meter.charge(self._work_in_sets)
        return self._rests_in_sets.prox(points(x, self.shape, "prox_in_sets"), step)

    def _any_has_rest_or_set(self) -> bool:
        """In the whole network, so that no state's form depends on the ranks. Only the simulation
        needs to know, so this is not counted as a network-wide sum. All ranks call it."""
        found = np.array([self._users_with_sets + len(self._rests)])
        self._context.comm.lockstep.sums += 1
        self._context.comm.tree_allreduce(found, np.maximum, self._context.partition.group.ranks)
        return bool(found[0])

    def _added_terms(
        self, linear: ArrayLike, square: ArrayLike, row_square: ArrayLike
    ) -> AddedTerms:
        rows = 0 if self.coupling is None else len(self.coupling)
        return AddedTerms(
            points(linear, self.shape, "minimise"),
            checked_square(square, self.shape, "square"),
            checked_square(row_square, (rows, 1, 1), "row_square"),
        )

    @cached_property
    def _users_with_sets(self) -> int:
        return sum(tile.users_with_sets for tile in self.tiles)

    @cached_property
    def _work_in_sets(self) -> Work:
        """A solve counts as one projection for each user that has sets."""
        sets = in_order_of_user(self.tiles, [tile.sets.counts for tile in self.tiles])
        return Work(slice(None), projections=sets > 0)

    @cached_property
    def _work_of_rests_in_sets(self) -> list[Work]:
        """A user with sets makes a solve, even if it has no rest."""
        rests = [(tile, self._parts_of(tile)[1]) for tile in self.tiles]
        return [
            Work.of_proxes(tile.members, rest.is_present | (tile.sets.counts > 0), rest.stack)
            for tile, rest in rests
        ]

    @cached_property
    def _whole_problems(self) -> LocalSolves:
        return LocalSolves(self._context, [tile.objective for tile in self.tiles], self.coupling)

    @cached_property
    def _rests_in_sets(self) -> LocalSolves:
        return LocalSolves(
            self._context, [self._parts_of(tile)[1].stack for tile in self.tiles], None
        )

    def subgradient(self, x: ArrayLike) -> Floats:
        """A subgradient of all of f_i at x_i."""
        x = points(x, self.shape, "subgradient")
        subgradients = np.empty(self.shape)
        for tile in self.tiles:
            chosen = self._meter.charge(tile.subgradient_work)
            tile.objective.subgradient(x[tile.rows], subgradients[tile.rows], None, chosen)
        self._context.took_subgradients = True
        return subgradients

    def value(self, x: ArrayLike) -> Floats:
        """f_i(x_i), of shape (users, samples, 1)."""
        x = points(x, self.shape, "value")
        values = [tile.objective.value(tile.take(x), tile.chosen()) for tile in self.tiles]
        return in_order_of_user(self.tiles, values)[..., None]

    def project(self, x: ArrayLike) -> Floats:
        """The projection onto the set Ω_i(k) that each user draws in this iteration."""
        x = points(x, self.shape, "project").copy()
        for tile in self.tiles:
            tile.project(x[tile.rows], self._exchange.k)
        return x

    @property
    def smoothness(self) -> Floats:
        """L_i, a Lipschitz constant of ∇s_i, of shape (users, 1, 1)."""
        return self._smoothness.copy()

    @cached_property
    def _smoothness(self) -> Floats:
        by_tile = [self._parts_of(tile)[0].stack.objectives() for tile in self.tiles]
        constants = [np.array([*map(smoothness_of, parts)], np.float64) for parts in by_tile]
        return in_order_of_user(self.tiles, constants)[:, None, None]

    @cached_property
    def _streams(self) -> PointStreams:
        partition = self._context.partition
        return PointStreams(
            self._context.network.seed, partition.own_users, partition.group.samples
        )

    def _batches(self, batch: int | Batch) -> Floats:
        """The random numbers that pick each user's rows."""
        return batch.uniform if isinstance(batch, Batch) else self.uniform(checked_size(batch))

    @cached_property
    def _full_gradients(self) -> Plan:
        return self._gradient_plan(None)

    def _gradient_plan(self, batch: int | None) -> Plan:
        if batch not in self._gradient_plans:
            self._context.took_gradients = True
            count = "gradients" if batch is None else "batch_gradients"
            plan = self._gradient_plans[batch] = []
            for tile in self.tiles:
                smooth = self._parts_of(tile)[0]
                counts = {count: smooth.is_present, "row_gradients": smooth.stack.rows_taken(batch)}
                plan.append((tile, smooth.stack, Work(tile.members, **counts)))
        return self._gradient_plans[batch]

    @cached_property
    def _rests(self) -> Plan:
        """The tiles that have any, each with its rests and what their prox costs."""
        rests = [(tile, self._parts_of(tile)[1]) for tile in self.tiles]
        return [
            (tile, rest.stack, Work.of_proxes(tile.members, rest.is_present, rest.stack))
            for tile, rest in rests
            if rest.count
        ]

    def _parts_of(self, tile: Tile) -> tuple[Part, Part]:
        return tile.objective.parts(self._context.all_as_smooth)


def unserved_users(context: RunContext) -> dict[str, int]:
    """How many of a rank's users have a part that the method may have ignored: sets, which take
    projections; a nonsmooth rest, which takes proxes; and a rest that may be smooth after all."""
    rests = []
    if context.took_gradients and not context.took_subgradients:
        rests = [tile.objective.parts(context.all_as_smooth)[1] for tile in context.tiles]
    objectives = (f for rest in rests if rest.count for f in rest.stack.objectives())
    return {
        "with_sets": sum(tile.users_with_sets for tile in context.tiles),
        "with_rest": sum(rest.count for rest in rests),
        "perhaps_smooth": sum(_perhaps_smooth(f) is not None for f in objectives),
    }


def _perhaps_smooth(f: Objective) -> str | None:
    """The name of a term that has no `smoothness`, but is not known to have a kink."""
    for term in leaves(f):
        if term.smoothness is None and not is_known_nonsmooth(term):
            return type(unbatched(term)).__name__
    return None


def smoothness_of(f: Objective) -> float:
    if f.smoothness is not None:
        return f.smoothness
    if name := _perhaps_smooth(f):
        raise InputError(
            f"{name} has no `smoothness`, a Lipschitz constant of its gradient, which the method "
            "asks for, perhaps to choose a step; give it one, or give --step"
        )
    smooth = f.smooth_and_rest()[0]
    return 0.0 if smooth is None else smoothness_of(smooth)


def _steps_of_tile(steps: Step, rows: slice) -> Step:
    return steps[rows] if isinstance(steps, np.ndarray) else steps
