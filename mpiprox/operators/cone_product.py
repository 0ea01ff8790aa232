"""A product of cones, and the projection onto it."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, offsets
from mpiprox.kernels.cone_twins import EXPONENTIAL, POWER, SECOND_ORDER, SEMIDEFINITE

#: The number by which the kernels know each kind of cone.
KINDS = {
    "second-order": SECOND_ORDER,
    "exponential": EXPONENTIAL,
    "power": POWER,
    "semidefinite": SEMIDEFINITE,
}
#: A residual this small beside its cone's entries is rounding, and its direction means nothing.
_ROUNDING = 64 * np.finfo(np.float64).eps
#: A residual r of rows x + offset with rowsᵀ r = 0 proves that no x meets the cones. But that zero
#: may be rounding, unless r is this large: then it holds for entries a thousand times larger too.
PROVING_SHARE = math.sqrt(1000 * _ROUNDING)


class ConeProduct:
    """Cones of any kinds, one after the other along a vector. `Cones` describes their entries.

    Each argument has an entry for each cone: its number in `KINDS`, how many entries of the vector
    it takes, and its power, which only a power cone uses.
    """

    def __init__(self, kinds: Ints, sizes: Ints, powers: Floats) -> None:
        self.kinds = np.ascontiguousarray(kinds, np.int64)
        self.sizes = np.ascontiguousarray(sizes, np.int64)
        self.powers = np.ascontiguousarray(powers, np.float64)
        #: Cone n has the entries from starts[n] up to starts[n + 1].
        self.starts = offsets(self.sizes)

    @classmethod
    def joined(cls, products: Sequence["ConeProduct"]) -> "ConeProduct":
        """The products one after the other. There may be none."""
        kinds = np.concatenate([np.zeros(0, np.int64), *(part.kinds for part in products)])
        sizes = np.concatenate([np.zeros(0, np.int64), *(part.sizes for part in products)])
        powers = np.concatenate([np.zeros(0), *(part.powers for part in products)])
        return cls(kinds, sizes, powers)

    def project(self, v: Floats) -> None:
        """Project a contiguous vector, in place. A cone's bits do not depend on the others."""
        kernels.project_cones(v, self.starts, self.kinds, self.powers)
        for places in self._semidefinite_places:
            v[places] = _onto_semidefinite(v[places])

    def residual(self, v: Floats) -> Floats:
        """Vectors less their projections; zero in a cone that they miss only by rounding."""
        nearest = v.copy()
        for point in nearest.reshape(math.prod(v.shape[:-1]), v.shape[-1]):
            self.project(point)
        residual = v - nearest
        is_met = self.lengths(residual) <= _ROUNDING * self.lengths(v)
        return np.where(is_met.repeat(self.sizes, axis=-1), 0, residual)

    def lengths(self, v: Floats) -> Floats:
        """The norm of each cone's entries, along the last axis."""
        return np.sqrt(np.add.reduceat(v**2, self.starts[:-1], axis=-1))

    def places_by_size(self, kind: int) -> Iterator[Ints]:
        """For each size of this kind of cone, where the entries are: a row for each cone."""
        own = self.kinds == kind
        for size in sorted(set(self.sizes[own].tolist())):
            yield self.starts[:-1][own & (self.sizes == size), None] + np.arange(size)

    @cached_property
    def _semidefinite_places(self) -> list[Ints]:
        return list(self.places_by_size(SEMIDEFINITE))


def order_of(size: int) -> int:
    """The order of the largest matrix whose triangle has at most `size` entries."""
    return (math.isqrt(8 * size + 1) - 1) // 2


@cache
def triangle(size: int) -> tuple[Ints, Ints, Floats]:
    """The row, the column and the factor of each entry of a semidefinite cone."""
    columns, rows = np.triu_indices(order_of(size))
    return rows, columns, np.where(rows == columns, 1, math.sqrt(2))


def _onto_semidefinite(v: Floats) -> Floats:
    """v has a row for each cone. NumPy hands the matrices to LAPACK and BLAS one at a time."""
    count, size = v.shape
    rows, columns, factors = triangle(size)
    is_finite = np.isfinite(v).all(axis=1, keepdims=True)
    matrices = np.zeros((count, order_of(size), order_of(size)))
    matrices[:, rows, columns] = np.where(is_finite, v, 0) / factors
    values, axes = np.linalg.eigh(matrices, UPLO="L")
    positive_part = (axes * np.maximum(values, 0)[:, None]) @ axes.swapaxes(1, 2)
    projected = np.where(values[:, :1] >= 0, v, positive_part[:, rows, columns] * factors)
    return np.where(is_finite, projected, np.nan)
