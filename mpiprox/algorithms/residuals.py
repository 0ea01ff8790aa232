"""How far a method says that it is from a solution."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Residuals:
    """Relative errors in the optimality conditions; NaN counts as infinite."""

    primal: float
    dual: float
    gap: float
    #: What the method has proved instead, if the problem has no solution.
    certificate: Literal["infeasible", "unbounded"] | None = None

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual, self.gap)

    def __str__(self) -> str:
        return (
            f"primal residual is {self.primal:.1e}, the dual one {self.dual:.1e}, "
            f"and the gap {self.gap:.1e}"
        )
