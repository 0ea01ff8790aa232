"""A run's rounds of messages: sending, keeping old ones for delays, faults, and counting."""

from time import perf_counter
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.counters import Counters
from mpiprox.common.errors import InputError
from mpiprox.network.compression import Codec
from mpiprox.network.links import Links
from mpiprox.network.network import Network
from mpiprox.parallel.channels import Channel
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.histories import history_name
from mpiprox.parallel.partition import Partition
from mpiprox.parallel.routing import Plan, Router, Rows

_LONGEST_KEPT_PERIOD = 32
#: Rounds made before iteration 0 are numbered from here, so that they have faults of their own.
FIRST_TURN_OF_START = -(2**30)


class NeighbourExchange:
    def __init__(
        self,
        comm: Communicator,
        partition: Partition,
        network: Network,
        tiles: Ints,
        counters: Counters,
    ) -> None:
        self._comm, self._network, self._tally = comm, network, counters
        self._router, self._samples = (
            Router(comm, partition, network, tiles),
            partition.group.samples,
        )
        self._travels = len(partition.group.ranks) > 1
        self.distorts = any(fault.distorts for fault in network.faults)
        rerouted = any(fault.reroutes for fault in network.faults)
        short = network.period is not None and network.period <= _LONGEST_KEPT_PERIOD
        self._period = network.period if short and not rerouted else None
        #: Whether a round can read the users' own arrays, with nothing sent, kept or altered.
        self.is_direct = bool(self._period) and not (
            self._travels or self.distorts or network.depth
        )
        self._plans: dict[tuple[int, Any], Plan] = {}
        self._plans_by_form: dict[tuple[Any, ...], Plan] = {}
        self._outboxes: dict[tuple[Any, ...], Rows] = {}
        self._sending: Channel | None = None
        #: With delays, each round's latest messages, newest first: (ages, rows, samples, width).
        self.histories: dict[str, Rows] = {}
        #: False during rounds that are no part of the method.
        self.on_record = True
        #: The iteration, and the number of the next round in it.
        self.k, self.turn = 0, FIRST_TURN_OF_START

    def send(
        self, message: Rows, links: Links | None = None, lasting: bool = False
    ) -> tuple[Plan, Rows]:
        """Start a round. Returns its plan, and the own rows that the plan's sources refer to.

        A `lasting` message is sent from where it lies. It must be one of a few arrays that live
        as long as the run, and stay unchanged until the next round has been received.
        """
        counters, k = self._tally, self.k
        if self._network.depth and self.turn >= 0:
            rows = self._remembered(message, links)
        else:
            rows = self._copied(message, links) if self._travels and not lasting else message
        # Persistent sends are tied to their array; without any, a plan suits all arrays of a form.
        form = id(rows) if self._travels else (rows.shape, rows.itemsize, links is None)
        key = k % (self._period or 1), form
        plan = self._plans.get(key)
        if plan is None or self._travels:
            began = perf_counter()
            if plan is None:
                plan = self._new_plan(rows, links)
                if self._period:
                    self._plans[key] = plan
            if self._travels:
                self._comm.start(plan.channel.requests)
                counters.mpi_messages += len(plan.channel.sends)
                counters.mpi_bytes += plan.bytes_sent
            counters.exchange += perf_counter() - began
            if plan.interior:
                self.flush()
        self._count(plan, rows.itemsize * rows.shape[2])
        return plan, rows

    def _new_plan(self, rows: Rows, links: Links | None) -> Plan:
        if not self._period:
            return self._router.plan(self.k, self.turn, rows, links)
        form = self.k % self._period, rows.shape, rows.dtype, links is None
        if form in self._plans_by_form:
            return self._router.from_other_rows(self._plans_by_form[form], rows)
        plan = self._plans_by_form[form] = self._router.plan(self.k, self.turn, rows, links)
        return plan

    def count_direct(self, message: Floats, width: int) -> Plan:
        """A whole round, if `is_direct`, of `width` numbers from each user; `message` has some."""
        key = self.k % (self._period or 1), None
        plan = self._plans.get(key)
        if plan is None:
            plan = self._plans[key] = self._router.plan(self.k, self.turn, message, None)
        self._count(plan, 8 * width)
        return plan

    def _count(self, plan: Plan, message_bytes: int) -> None:
        counters, lockstep = self._tally, self._comm.lockstep
        self.turn += 1
        lockstep.rounds += 1
        lockstep.trace += self.k
        counters.rounds += 1
        counters.messages += plan.user_messages
        counters.bits += plan.user_messages * 8 * message_bytes

    def receive(self, plan: Plan) -> None:
        """Wait until `plan.received` is filled."""
        if self._travels:
            began = perf_counter()
            self._comm.wait_on(plan.channel.receives)
            if self._sending:
                self._finish_sending(self._sending)
            self._sending = plan.channel
            self._tally.waiting += perf_counter() - began
        elif not self._period:
            self._comm.close(plan.channel)

    def flush(self) -> None:
        """Wait for the last round's sends, after which its rows may be overwritten.

        Leaving this as late as possible saves a wait: mostly the neighbour's reply has come first.
        """
        if self._sending:
            began = perf_counter()
            self._finish_sending(self._sending)
            self._sending = None
            self._tally.waiting += perf_counter() - began

    def _finish_sending(self, channel: Channel) -> None:
        self._comm.wait_on(channel.sends)
        if not self._period:
            self._comm.close(channel)

    def require_all_rounds(self) -> None:
        """With delays, at the end of an iteration."""
        if self.turn != len(self.histories):
            raise _irregular()

    def close(self) -> None:
        self.flush()
        for plan in self._plans.values():
            self._comm.close(plan.channel)
        self._plans.clear()
        self._plans_by_form.clear()

    def as_heard(self, plan: Plan, rows: Rows, codecs: list[Codec]) -> tuple[Ints, Floats]:
        """The plan's entries that bring a neighbour's message, and those messages as they arrive.

        Each link has its own copy, to be distorted whether or not it crossed between ranks.
        """
        receiver, sender = plan.ends()
        real = np.flatnonzero(receiver != sender)
        known = np.concatenate((rows, plan.received))
        if codecs:
            codes = np.split(known, np.cumsum([codec.bytes for codec in codecs])[:-1], axis=2)
            parts = [codec.decode(code) for codec, code in zip(codecs, codes, strict=True)]
            known = np.concatenate(parts, axis=2)
        messages, ends = known[plan.sources[real]], (receiver[real], sender[real])
        self._network.distort(self.k, self.turn - 1, ends, messages, self._samples.start)
        return real, messages

    def _copied(self, message: Rows, links: Links | None) -> Rows:
        self.flush()
        kind = message.shape, message.dtype, links is None
        if kind not in self._outboxes:
            self._outboxes[kind] = np.empty(message.shape, message.dtype)
        self._outboxes[kind][...] = message
        return self._outboxes[kind]

    def _remembered(self, message: Rows, links: Links | None) -> Rows:
        self.flush()
        name = history_name(self.turn, links is not None, message.dtype.name, message.shape[2])
        if name not in self.histories:
            if self.k and self.on_record:
                raise _irregular()
            self.histories[name] = np.repeat(message[None], self._network.depth + 1, axis=0)
        history = self.histories[name]
        history[1:] = history[:-1]
        history[0] = message
        return history.reshape(len(history) * len(message), *message.shape[1:])


def _irregular() -> InputError:
    return InputError(
        "the delay fault needs a method that makes the same rounds in every iteration, to know "
        "which earlier message a late one is"
    )
