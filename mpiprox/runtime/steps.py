"""Step sizes α_k."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpiprox.common.checksums import FunctionChecksum
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Finding

StepRule = Callable[[int], float]


@dataclass(frozen=True)
class PowerSteps:
    """α_k = scale / (k + offset)^power."""

    scale: float = 1
    offset: float = 1
    power: float = 1

    def __post_init__(self) -> None:
        for name, value in ("step", self.scale), ("step_offset", self.offset):
            if value <= 0:
                raise InputError(f"{name} is {value:g}; it must be positive")
        if not 0 <= self.power <= 10:
            raise InputError(f"step_power is {self.power:g}; it must be from 0 to 10")

    def __call__(self, k: int) -> float:
        return self.scale / (k + self.offset) ** self.power


@dataclass(frozen=True)
class OwnSteps:
    """A user's rule, with every value checked."""

    rule: StepRule
    checksum: FunctionChecksum = field(default_factory=FunctionChecksum, compare=False)

    def __call__(self, k: int) -> float:
        step = self.rule(k)
        if step is None or not 0 < step < float("inf"):
            raise InputError(f"the step rule gives {step} at k = {k}; a step must be positive")
        if self.checksum.is_active:
            # Not every digit, as the last may differ between processors.
            self.checksum.note(k, b"%.11e" % step)
        return float(step)


def constant(step: float) -> PowerSteps:
    return PowerSteps(step, power=0)


def slowly_falling(first: float) -> PowerSteps:
    """The default of the methods with diminishing steps: α_k = first / (1 + k/300)^(3/4)."""
    return PowerSteps(first * 300**0.75, offset=300, power=0.75)


def check_steps(rule: StepRule) -> Finding:
    """For a method that needs diminishing steps."""
    name = "step sizes"
    if not isinstance(rule, PowerSteps):
        return Finding(name, "not checkable", "your rule must have Σ α = ∞ and Σ α² < ∞")
    if 0.5 < rule.power <= 1:
        return Finding(name, "holds", f"Σ α = ∞ and Σ α² < ∞, as 1/2 < power {rule.power:g} ≤ 1")
    broken = "Σ α is finite" if rule.power > 1 else "Σ α² is infinite"
    detail = f"with step power {rule.power:g}, {broken}; the theorem needs 1/2 < power ≤ 1"
    return Finding(name, "fails", detail, binding=False)
