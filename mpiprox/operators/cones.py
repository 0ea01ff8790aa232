"""Rows whose values must lie in cones."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, norms, real_array
from mpiprox.common.errors import EmptySet, InputError, unknown
from mpiprox.operators.binding import Binding, bind
from mpiprox.operators.cone_product import KINDS, PROVING_SHARE, ConeProduct, order_of, triangle
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.linear_map import LinearMap, MatrixLike

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class Cones(ConvexSet):
    """The points for which rows x + offset lies in a product of cones of one kind. It is one set.

    The cones take the rows in order, with the conventions of the solver SCS:

    - "second-order": (t, z) with ‖z‖ ≤ t.
    - "exponential": (x, y, z) with y exp(x/y) ≤ z and y > 0, and the limits of such points.
    - "power": (x, y, z) with x^a y^(1−a) ≥ |z|, x ≥ 0 and y ≥ 0.
    - "semidefinite": the lower triangle of a positive semidefinite matrix, column by column, with
      the entries off the diagonal times √2.

    `project` does not give the nearest point. With r for how far rows x + offset is from its
    projection onto the cones, it moves x onto the half-space ⟨r, rows x + offset⟩ ≤ 0, which
    contains the set. If that half-space is clearly empty, the run ends with an error. `pdhg` needs
    no projection onto the set: it works with the rows.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d).
        offset: Of shape (n,), or one number for all.
        kind: One of the four names above.
        sizes: How many rows each cone takes: a list, or one number for all. By default an
            exponential or power cone takes 3, and a cone of another kind takes all.
        powers: For power cones, the a of each, or one for all. It lies strictly between 0 and 1.

    >>> disc = Cones([[0, 0], [1, 0], [0, 1]], [1, 0, 0], "second-order")
    >>> disc.project(np.array([3.0, 0]))
    array([1., 0.])
    """

    batched = True
    exact = False

    def __init__(
        self,
        rows: MatrixLike,
        offset: ArrayLike,
        kind: str,
        sizes: ArrayLike | None = None,
        powers: ArrayLike | None = None,
    ) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown("kind of cone", str(kind), KINDS)
        self.kind = kind
        self._set_rows(rows, offset)
        by_cone = _checked_sizes(kind, sizes, len(self.offset))
        count = len(by_cone)
        kinds = np.full(count, KINDS[kind])
        self.cones = ConeProduct(kinds, by_cone, _checked_powers(kind, powers, count))

    def _set_rows(self, rows: MatrixLike, offset: ArrayLike) -> None:
        import scipy.sparse

        self._rows = LinearMap(scipy.sparse.csr_array(LinearMap(rows).matrix))
        self.matrix = self._rows.matrix
        self.matrix.sum_duplicates()
        self.offset = self._rows.one_per_row("offsets", offset)
        self.dimension = self._rows.columns

    def _with_rows(self, rows: MatrixLike, offset: Floats) -> Cones:
        """The same cones, for as many other rows."""
        changed = copy.copy(self)
        changed._set_rows(rows, offset)
        return changed

    def project(self, x: Floats) -> Floats:
        if x.shape[-1] != self.dimension:
            raise InputError(f"the rows have dimension {self.dimension}, and x {x.shape[-1]}")
        levels = self._rows(x) + self.offset
        residual = self.cones.residual(levels)
        excess = norms(residual) ** 2
        normal = self._rows.transpose(residual)
        squared = norms(normal) ** 2
        missed = self.cones.lengths(residual)
        of_missed = np.where(missed > 0, self.cones.lengths(levels), 0)
        if ((squared == 0) & (excess > norms(PROVING_SHARE * of_missed) ** 2)).any():
            raise EmptySet("a Cones is empty, so the problem is infeasible: no x meets its cones")
        return x - excess / np.where(squared > 0, squared, 1) * normal

    def conic(self, x: Expression) -> list[Constraint]:
        import cvxpy

        def levels(places: Ints) -> Expression:
            return self.matrix[places] @ x + self.offset[places]

        constraints: list[Constraint] = []
        for places in self.cones.places_by_size(KINDS[self.kind]):
            count, size = places.shape
            if size == 1:
                constraints.append(levels(places[:, 0]) >= 0)
            elif self.kind == "second-order":
                tails = levels(places[:, 1:].ravel()).reshape((count, size - 1), order="C")
                constraints.append(cvxpy.SOC(levels(places[:, 0]), tails, axis=1))
            elif self.kind == "semidefinite":
                constraints += [_unpacked(levels(own)) >> 0 for own in places]
            elif self.kind == "exponential":
                constraints.append(cvxpy.ExpCone(*map(levels, places.T)))
            else:
                first, second, third = map(levels, places.T)
                constraints.append(cvxpy.PowCone3D(first, second, third, self.cones.powers))
        return constraints

    def _bind(self, d: int) -> Binding | None:
        if self.kind == "semidefinite":
            return None
        cones = self.cones.starts, self.cones.kinds, self.cones.powers
        return bind("cone_rows", d, self._rows.binding(), self.offset, *cones)


def _unpacked(entries: Expression) -> Expression:
    """The symmetric matrix for which the entries of a semidefinite cone stand."""
    rows, columns, factors = triangle(entries.size)
    order = order_of(entries.size)
    source = np.empty((order, order), np.int64)
    source[rows, columns] = source[columns, rows] = np.arange(entries.size)
    return (entries / factors)[source.ravel()].reshape((order, order), order="C")


def _checked_sizes(kind: str, sizes: ArrayLike | None, rows: int) -> Ints:
    """How many of the rows each cone takes."""
    if not rows:
        raise InputError("Cones needs at least one row")
    takes_three = kind in ("exponential", "power")
    if sizes is None:
        sizes = 3 if takes_three else rows
    given = real_array("sizes", sizes, 0, 1)
    for size in sorted(set(given.ravel().tolist())):
        if size < 1 or size % 1:
            raise InputError(f"sizes has {size:g}; a cone takes a whole number of rows, at least 1")
        if takes_three and size != 3:
            raise InputError(f"sizes has {size:g}, but each {kind} cone takes 3 rows")
        order = order_of(int(size))
        if kind == "semidefinite" and size != order * (order + 1) // 2:
            raise InputError(
                f"a semidefinite cone cannot take {size:g} rows; sizes counts the entries of a "
                "triangle, which are n (n + 1) / 2 for an n × n matrix"
            )
    if given.ndim:
        if given.sum() != rows:
            raise InputError(f"sizes add up to {given.sum():g}, but there are {rows} rows")
        return given.astype(np.int64)
    if rows % given:
        raise InputError(f"{rows} rows cannot be cut into {kind} cones of size {given:g}")
    return np.full(rows // int(given), int(given))


def _checked_powers(kind: str, powers: ArrayLike | None, count: int) -> Floats:
    """The power of each cone, which is 0 if it has none."""
    if kind != "power":
        if powers is not None:
            raise InputError(f"only power cones have powers, and these are {kind}")
        return np.zeros(count)
    if powers is None:
        raise InputError("power cones need powers: the a in x^a y^(1−a) ≥ |z|")
    given = real_array("powers", powers, 0, 1)
    if given.ndim and len(given) != count:
        raise InputError(f"{count} cones need as many powers, not {len(given)}")
    if (wrong := given[(given <= 0) | (given >= 1)]).size:
        raise InputError(f"powers has {wrong[0]:g}; each must lie strictly between 0 and 1")
    return np.full(count, given)
