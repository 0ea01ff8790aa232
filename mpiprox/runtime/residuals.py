"""How far a method says that it is from a solution."""

from dataclasses import dataclass
from typing import Literal

from mpiprox.common.status import Status


@dataclass(frozen=True)
class Residuals:
    """How far a method is from meeting the optimality conditions. NaN counts as infinite.

    Args:
        primal: The relative violation of the constraints and of agreement.
        dual: The relative size of the sum of the subgradients and the sets' normals.
        gap: The relative difference between the objective and its lower bound.
        certificate: "infeasible" or "unbounded", if the method has proved that instead.
    """

    primal: float
    dual: float
    gap: float
    certificate: Status | Literal["infeasible", "unbounded"] | None = None

    @property
    def worst(self) -> float:
        """The largest of the three."""
        return max(self.primal, self.dual, self.gap)

    def __str__(self) -> str:
        return (
            f"primal residual is {self.primal:.1e}, the dual one {self.dual:.1e}, "
            f"and the duality gap {self.gap:.1e}"
        )
