"""An objective taken apart into the kinds of terms that a solver can treat differently."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints
from mpiprox.operators.calculus import Scaled, Shifted, Sliced
from mpiprox.operators.checks import require_room
from mpiprox.operators.gram import sparse_root
from mpiprox.operators.kinked_loss import KinkedLoss
from mpiprox.operators.losses import HuberLoss, Logistic
from mpiprox.operators.norms import Huber
from mpiprox.operators.objective import Objective, unbatched
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.quadratics import LeastSquares, Quadratic
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class RowTerms:
    """Σ_r φ_r(⟨row_r, x⟩), for scalar functions φ_r that are given by their conjugates.

    For a dual y from `dual_lower` to `dual_upper`, which bound the derivative of φ_r,

        φ_r*(y) = y (`upper` if y > 0, else `lower`) + `conjugate_curvature` y²/2.

    A slab has infinite dual bounds. A kinked loss has lower = upper at its kink. A squared loss has
    lower = upper at its target, and a positive curvature. With `logistic`, the derivative of φ_r
    instead rises from one dual bound to the other along a sigmoid that is centred at `lower`.
    """

    #: A NumPy array, or a SciPy matrix in CSR form.
    matrix: Any
    lower: Floats
    upper: Floats
    dual_lower: Floats
    dual_upper: Floats
    conjugate_curvature: Floats
    logistic: bool = False

    @classmethod
    def of_slabs(cls, matrix: Any, lower: Floats, upper: Floats) -> "RowTerms":
        infinite = np.full(len(lower), np.inf)
        return cls(matrix, lower, upper, -infinite, infinite, np.zeros(len(lower)))

    @classmethod
    def around(
        cls,
        matrix: Any,
        centre: ArrayLike,
        dual_lower: ArrayLike,
        dual_upper: ArrayLike,
        conjugate_curvature: float = 0,
    ) -> "RowTerms":
        """Losses, whose `lower` and `upper` are both the centre."""

        def by_row(values: ArrayLike) -> Floats:
            return np.full(matrix.shape[0], values, np.float64)

        dual_bounds = by_row(dual_lower), by_row(dual_upper)
        return cls(
            matrix, by_row(centre), by_row(centre), *dual_bounds, by_row(conjugate_curvature)
        )


@dataclass
class Terms:
    """A sum of terms, by kind."""

    separable: list[Separable] = field(default_factory=list)
    rows: list[RowTerms] = field(default_factory=list)
    #: Terms that are known only by their value and their prox.
    opaque: list[Objective] = field(default_factory=list)
    #: The sparse Q of terms xᵀQx/2. A dense `Quadratic` has a factor already, and is among the
    #: `rows`, where it can be whitened.
    quadratics: list["csr_array"] = field(default_factory=list)

    def all_rows(self) -> list[RowTerms]:
        """The rows, and the quadratics as rows too, which takes a dense factorisation."""
        return self.rows + [_squares(sparse_root(matrix)) for matrix in self.quadratics]


def terms_of(f: Objective, d: int) -> Terms:
    """f as a sum of terms in all of x, with scalings, shifts and slices folded into their data."""
    f = unbatched(f)
    if is_plain(f, Separable):
        return Terms(separable=[f])
    if is_plain(f, Sum):
        total = Terms()
        for inner in (terms_of(term, d) for term in f.terms):
            total.separable += inner.separable
            total.quadratics += inner.quadratics
            total.rows += inner.rows
            total.opaque += inner.opaque
        return total
    if is_plain(f, Scaled):
        return _scaled(terms_of(f.f, d), f.factor) if f.factor else Terms()
    if is_plain(f, Shifted):
        return _shifted(terms_of(f.f, d), np.full(d, f.centre))
    if is_plain(f, Sliced):
        require_room(f.coordinates, d)
        return _embedded(terms_of(f.f, len(f.coordinates)), f.coordinates, d)
    if is_plain(f, Quadratic):
        if f.hessian.sparse:
            return Terms([Separable(linear=f.linear)], quadratics=[_csr(f.hessian.matrix)])
        return Terms([Separable(linear=f.linear)], [_squares(f.root())])
    rows = _rows_of(f, d)
    return Terms(opaque=[f]) if rows is None else Terms(rows=[rows])


def _squares(root: "Floats | csr_array") -> RowTerms:
    return RowTerms.around(root, 0, -np.inf, np.inf, conjugate_curvature=1)


def _csr(matrix: "Floats | csr_array") -> "csr_array":
    import scipy.sparse

    return scipy.sparse.csr_array(matrix)


def _rows_of(f: Objective, d: int) -> RowTerms | None:
    if is_plain(f, KinkedLoss):
        return RowTerms.around(f.rows.matrix, f.kinks, f.low, f.high)
    if is_plain(f, LeastSquares):
        return RowTerms.around(f.rows.matrix, f.targets, -np.inf, np.inf, conjugate_curvature=1)
    if is_plain(f, Logistic):
        dual_bounds = np.minimum(-f.labels, 0), np.maximum(-f.labels, 0)
        return replace(RowTerms.around(f.rows.matrix, 0, *dual_bounds), logistic=True)
    if is_plain(f, HuberLoss):
        return RowTerms.around(f.rows.matrix, f.targets, -f.delta, f.delta, conjugate_curvature=1)
    if is_plain(f, Huber):
        return RowTerms.around(identity(d), f.centre, -f.delta, f.delta, conjugate_curvature=1)
    return None


def identity(d: int) -> Any:
    import scipy.sparse

    return scipy.sparse.eye_array(d, format="csr")


def _scaled(terms: Terms, c: float) -> Terms:
    scaled = Terms(opaque=[Scaled(f, c) for f in terms.opaque])
    for g in terms.separable:
        scaled.separable.append(Separable(c * g.a, g.b, c * g.linear, c * g.square, c * g.constant))
    for rows in terms.rows:
        scaled.rows.append(
            replace(
                rows,
                dual_lower=c * rows.dual_lower,
                dual_upper=c * rows.dual_upper,
                conjugate_curvature=rows.conjugate_curvature / c,
            )
        )
    scaled.quadratics = [c * matrix for matrix in terms.quadratics]
    return scaled


def _shifted(terms: Terms, centre: Floats) -> Terms:
    shifted = Terms(opaque=[Shifted(f, centre) for f in terms.opaque])
    for g in terms.separable:
        constant = g.constant + float(((g.square * centre / 2 - g.linear) * centre).sum())
        linear = g.linear - g.square * centre
        shifted.separable.append(Separable(g.a, g.b + centre, linear, g.square, constant))
    for rows in terms.rows:
        activity = rows.matrix @ centre
        shifted.rows.append(replace(rows, lower=rows.lower + activity, upper=rows.upper + activity))
    for matrix in terms.quadratics:
        slope = matrix @ centre
        constant = float((slope * centre).sum()) / 2
        shifted.separable.append(Separable(linear=-slope, constant=constant))
        shifted.quadratics.append(matrix)
    return shifted


def _embedded(terms: Terms, coordinates: Ints, d: int) -> Terms:
    """Terms in x[coordinates] as terms in x."""
    embedded = Terms(opaque=[Sliced(f, coordinates.tolist()) for f in terms.opaque])
    for g in terms.separable:
        a, b, linear, square = table = np.zeros((4, d))
        for row, part in zip(table, (g.a, g.b, g.linear, g.square), strict=True):
            row[coordinates] = part
        embedded.separable.append(Separable(a, b, linear, square, g.constant))
    if not terms.rows and not terms.quadratics:
        return embedded
    selection = identity(d)[coordinates]
    embedded.rows = [replace(rows, matrix=_csr(rows.matrix) @ selection) for rows in terms.rows]
    embedded.quadratics = [_csr(selection.T @ matrix @ selection) for matrix in terms.quadratics]
    return embedded
