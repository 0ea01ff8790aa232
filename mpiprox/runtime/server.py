"""A round between a server and some of the users."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from time import perf_counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Need
from mpiprox.kernels import streams
from mpiprox.parallel.gathering import mean_for_each_user
from mpiprox.runtime.arguments import broadcast_to_points
from mpiprox.runtime.context import RunContext
from mpiprox.runtime.mixing import Message

_ALL_USERS = nullcontext()


def require_share(share: float) -> None:
    if not 0 < share <= 1:
        raise InputError(f"share is {share:g}; it must be above 0 and at most 1")


def require_local_steps(count: int | None) -> None:
    if count is not None and count < 1:
        raise InputError(f"local_steps is {count}; it must be at least 1")


class Server:
    """One round with a server, which is no user and has a link of its own to each.

    No rank plays the server. What it knows is an array whose rows, one for each user, are all
    equal, and a user may read its row once that has been sent. Each call is one message to or from
    every chosen user, and each trip there and back is a round. All ranks must make the same calls.
    """

    #: How many users take part in the whole network.
    count: int

    def __init__(
        self, context: RunContext, share: float, message: Callable[[ArrayLike], Message]
    ) -> None:
        """`message` prepares an array that a user sends."""
        require_share(share)
        if Need.SERVER not in context.needs:
            raise InputError("a method that calls users.server must have Need.SERVER in its needs")
        if context.meter.active is not None:
            raise InputError(
                "a server draws from all users, so its round cannot be made while some sleep, or "
                "inside users.only; give it a share"
            )
        self._context = context
        self._message = message
        partition = context.partition
        self._users = len(partition.own_users)
        self.count = max(1, math.floor(share * partition.users + 0.5))
        #: The chosen among this rank's users, by their places; None if all users take part.
        self._places: Ints | None = None
        self._is_open = False
        #: "down" or "up" for each stretch of messages in one direction. Two make a round.
        self._legs: list[str] = []
        self._block: AbstractContextManager[None] = _ALL_USERS
        if self.count < partition.users:
            stream = context.next_stream()
            k = context.exchange.k
            lots = streams.shared_uniform(context.network.seed, stream, k, partition.users)
            is_chosen = np.zeros(partition.users, dtype=bool)
            is_chosen[lots.argsort(kind="stable")[: self.count]] = True
            is_chosen = is_chosen[partition.own_users]
            self._places = is_chosen.nonzero()[0]
            self._block = context.meter.only(is_chosen[:, None, None])

    def __enter__(self) -> Self:
        self._is_open = True
        self._block.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._is_open = False
        self._block.__exit__(None, None, None)

    @property
    def chosen(self) -> Bools:
        """Who takes part, of shape (users, 1, 1)."""
        chosen = np.zeros((self._users, 1, 1), dtype=bool)
        chosen.ravel()[slice(None) if self._places is None else self._places] = True
        return chosen

    def send(self, *arrays: ArrayLike) -> Any:
        """The server's arrays as the chosen users hear them; a tuple if several are given."""
        samples = len(self._context.partition.group.samples)
        sent = []
        size = 0
        for array in arrays:
            sent.append(broadcast_to_points(array, self._users, samples, "send").copy())
            size += sent[-1].nbytes // (self._users * samples)
        self._count(size, "down")
        if clock := self._context.clock:
            clock.download(8 * size, self.chosen.ravel())
        return sent[0] if len(sent) == 1 else tuple(sent)

    def mean(self, *arrays: ArrayLike | Message) -> Any:
        """The chosen users send these, compressed if the run says so, and the server learns the
        mean of each; a tuple if several are given."""
        found = []
        size = 0
        for array in arrays:
            message = array if isinstance(array, Message) else self._message(array)
            heard = message.value
            if message.encoded:
                code, codec = message.encoded
                heard = codec.decode(code).reshape(heard.shape)
            size += codec.bytes if message.encoded else heard[0, 0].nbytes
            found.append(self._mean_of_chosen(heard))
        self._count(size, "up")
        if clock := self._context.clock:
            clock.upload(8 * size, self.chosen.ravel())
        return found[0] if len(found) == 1 else tuple(found)

    def _mean_of_chosen(self, terms: Floats) -> Floats:
        context = self._context
        began = perf_counter()
        context.comm.lockstep.sums += 1
        mean = mean_for_each_user(context.comm, context.partition, terms, self._places, self.count)
        context.counters.waiting += perf_counter() - began
        return mean

    def _count(self, size: int, direction: str) -> None:
        """A message of that many bytes for each chosen user."""
        if not self._is_open:
            raise InputError("use a server inside `with users.server() as server:`")
        if not size:
            raise InputError("a message to or from the server needs an array")
        messages = self._users if self._places is None else len(self._places)
        counters = self._context.counters
        if self._legs[-1:] != [direction]:
            self._legs.append(direction)
            counters.rounds += len(self._legs) % 2
        counters.messages += messages
        counters.bits += messages * 8 * size
