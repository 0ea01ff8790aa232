"""Faults on the links between users. The convergence theorems cover none of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.kernels import streams


@dataclass(frozen=True)
class Traffic:
    """The messages of one round, as one fault sees them."""

    seed: int
    #: Names the random stream. Each fault in a list, and each round of an iteration, has its own.
    purpose: str
    k: int
    receiver: Ints
    sender: Ints

    def uniform(self, start: int = 0, count: int = 1) -> Floats:
        """Numbers in [0, 1), of shape (count, links)."""
        labels = self.receiver, self.sender, self.k
        return streams.uniform(self.seed, self.purpose, *labels, start=start, count=count)


class Fault:
    """Something that can lose, delay or distort a message. This base class does none of those.

    Its random numbers come from the `Traffic` alone, so both ends of a link see the same fault.
    """

    #: The largest number of iterations by which it makes a message late.
    max_delay = 0
    #: Whether it changes which message a link delivers, by `lost` or `age`.
    reroutes = False
    #: Whether it changes the numbers in a message, by `distort`.
    distorts = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def lost(self, traffic: Traffic) -> Bools | bool:
        """For each link, whether its message is lost."""
        return False

    def age(self, traffic: Traffic) -> Ints | int:
        """For each link, how many iterations old its message is."""
        return 0

    def distort(self, traffic: Traffic, messages: Floats, first_sample: int) -> None:
        """Change messages of shape (links, samples, d) in place."""


@dataclass
class Loss(Fault):
    """A message is lost with `probability`; its receiver uses its own estimate in its place."""

    reroutes = True
    probability: float = 0.1

    def __post_init__(self) -> None:
        if not 0 <= self.probability <= 1:
            raise InputError(f"probability is {self.probability}; it must be from 0 to 1")

    def lost(self, traffic: Traffic) -> Bools:
        return traffic.uniform()[0] < self.probability


@dataclass
class Delay(Fault):
    """A link delivers x_j(k − δ), with δ uniform from 0 to `most`."""

    reroutes = True
    most: int = 1

    def __post_init__(self) -> None:
        if self.most < 0:
            raise InputError(f"most is {self.most}; it must not be negative")
        self.max_delay = self.most

    def age(self, traffic: Traffic) -> Ints:
        return (traffic.uniform()[0] * (self.most + 1)).astype(np.int64)


@dataclass
class Noise(Fault):
    """Independent normal noise on every coordinate of every sample of a message."""

    distorts = True
    deviation: float = 0.01

    def __post_init__(self) -> None:
        if self.deviation < 0:
            raise InputError(f"deviation is {self.deviation}; it must not be negative")

    def distort(self, traffic: Traffic, messages: Floats, first_sample: int) -> None:
        _, samples, d = messages.shape
        # Box–Muller. Starting at this rank's first sample makes it independent of the partition.
        pairs = traffic.uniform(2 * d * first_sample, 2 * d * samples)
        normal = np.sqrt(-2 * np.log(1 - pairs[::2])) * np.cos(2 * np.pi * pairs[1::2])
        messages += self.deviation * normal.T.reshape(messages.shape)


@dataclass
class Quantisation(Fault):
    """Each coordinate of a message is rounded to the nearest multiple of `resolution`."""

    distorts = True
    resolution: float = 0.01

    def __post_init__(self) -> None:
        if self.resolution <= 0:
            raise InputError(f"resolution is {self.resolution}; it must be positive")

    def distort(self, traffic: Traffic, messages: Floats, first_sample: int) -> None:
        messages[...] = np.rint(messages / self.resolution) * self.resolution


FAULTS: dict[str, Callable[..., Fault]] = {
    "loss": Loss,
    "delay": Delay,
    "noise": Noise,
    "quantisation": Quantisation,
}
