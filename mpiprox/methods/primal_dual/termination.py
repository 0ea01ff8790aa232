"""The primal-dual method's residuals, at the users' average.

Unlike pdhg it knows an objective only by its prox and its value. A prox gives a subgradient at the
point where it lands, and so an affine function below the objective.
"""

from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, norms
from mpiprox.methods.primal_dual.set_duals import SetTerms
from mpiprox.methods.primal_dual.state import TileState
from mpiprox.operators.terms import terms_of
from mpiprox.runtime import optimality
from mpiprox.runtime.optimality import KKTTerms, worst_ratio
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users

#: At a smooth minimum all subgradients may vanish, and leave nothing to compare r with. So they are
#: also taken at a *probe*, x + |x| + an offset, and this share of those is the floor.
_FLOOR = 0.01
#: The offset, which moves the coordinates that are 0.
_PROBE_OFFSET = 1e-3
#: The spacing of floats near 1.
_EPSILON = 2e-16
#: This keeps the Gram matrix of dependent features definite.
_RIDGE = 1e-12


class _Terms(NamedTuple):
    """The terms of the KKT conditions, by user and sample, or summed over the users."""

    # These have the shape of x.
    subgradient: Floats
    subgradient_sizes: Floats
    probe_subgradient: Floats
    probe_sizes: Floats
    rounding: Floats
    normals: Floats
    normal_sizes: Floats
    # These have one number for each point.
    objective: Floats
    #: |f(probe) − f(x)|.
    probe_change: Floats
    #: The value at 0 of the affine function below the objective.
    intercept: Floats
    support: Floats
    violation_cost: Floats


def residuals(users: Users, x: Floats) -> Residuals:
    """Those of this rank's worst sample."""
    average = users.mean(x)
    zero_is_feasible_and_free = optimality.zero_is_feasible_and_free(users)
    # A probe far beyond a tiny solution would make the floor too large, so the offset is at most
    # x's largest coordinate. But if x* may be 0, the floor must not shrink with x.
    largest = np.abs(average).max(axis=2, keepdims=True)
    offset = _PROBE_OFFSET if zero_is_feasible_and_free else np.minimum(_PROBE_OFFSET, largest)
    to_probe = np.abs(average) + offset

    violations, by_tile = zip(
        *(_where_defined(tile, x[tile.rows], average, to_probe) for tile in users.tiles),
        strict=True,
    )
    primal = np.maximum(np.concatenate(violations), optimality.disagreement(x, average))
    own = _Terms(*map(np.concatenate, zip(*by_tile, strict=True)))
    total = _Terms(*map(users.sum, own))

    # A coordinate on which no objective depends is compared with the largest of the sets' normals.
    largest_normal = total.normal_sizes.max(axis=2, keepdims=True)
    floor = _FLOOR * np.where(total.probe_sizes > 0, total.probe_sizes, largest_normal)
    # If the objectives are flat here, any feasible point is optimal, and duals of zero prove it.
    has_slope = total.subgradient_sizes.sum(axis=2, keepdims=True) > 0
    needs_duals = has_slope | (total.probe_change != 0)
    terms = KKTTerms(
        x=average,
        stationarity=needs_duals * (total.subgradient + total.normals),
        sizes=total.subgradient_sizes + total.normal_sizes + floor,
        rounding=needs_duals * total.rounding,
        objective=total.objective,
        dual_objective=total.intercept - needs_duals * total.support,
        violation_cost=needs_duals * total.violation_cost,
        gap_floor=(floor * to_probe).sum(axis=2, keepdims=True),
        zero_is_feasible_and_free=zero_is_feasible_and_free,
    )
    dual = max(terms.dual_residual(), _whitened_dual_residual(users, terms.stationarity, own))
    return Residuals(worst_ratio(primal, 1), dual, terms.duality_gap())


def _where_defined(
    tile: Tile, x: Floats, average: Floats, to_probe: Floats
) -> tuple[Floats, _Terms]:
    """A user's code need not be defined at the points of this check. If it raises an error there,
    all terms are NaN, and the check fails."""
    try:
        with np.errstate(all="ignore"):
            return _violation_and_terms(tile, x, average, to_probe)
    except Exception:
        vector = np.full(x.shape, np.nan)
        number = np.full((*x.shape[:2], 1), np.nan)
        vectors = _Terms._fields.index("objective")
        return number, _Terms(*[vector] * vectors, *[number] * (len(_Terms._fields) - vectors))


def _violation_and_terms(
    tile: Tile, x: Floats, average: Floats, to_probe: Floats
) -> tuple[Floats, _Terms]:
    """The relative distance of the average from each user's sets, and each user's terms."""
    f = tile.objective
    state: TileState = tile.state
    tau = state.tau[0]
    here = np.tile(average, (tile.size, 1, 1))

    def tangent(point: Floats) -> tuple[Floats, Floats]:
        """The prox of the point, and a subgradient there."""
        prox = f.prox(point.copy(), tau)
        return prox, (point - prox) / tau[:, None]

    prox, subgradient = tangent(x - tau[:, None] * state.z)
    probe_subgradient = tangent(here + to_probe)[1]
    objective = f.value(here)[..., None]
    sets = SetTerms.zero(here.shape)
    for duals in state.duals.values():
        duals.add_terms(here, sets)
    terms = _Terms(
        subgradient=subgradient,
        subgradient_sizes=np.abs(subgradient),
        probe_subgradient=probe_subgradient,
        probe_sizes=np.abs(probe_subgradient),
        # With a tiny τ, a prox may move its point by less than the point's last digit.
        rounding=_EPSILON * np.abs(x) / tau[:, None],
        normals=sets.normals,
        normal_sizes=sets.sizes,
        objective=objective,
        probe_change=np.abs(f.value_where_defined(here + to_probe)[..., None] - objective),
        intercept=f.value(prox)[..., None] - (subgradient * prox).sum(axis=2, keepdims=True),
        support=sets.support,
        violation_cost=sets.violation_cost,
    )
    return tile.sets.project_cyclically(here)[1][..., None] / (1 + norms(here)), terms


def _whitened_dual_residual(users: Users, stationarity: Floats, own: _Terms) -> float:
    """With correlated features r can be small in every coordinate, far from the solution. So it
    is measured again along axes in which the losses' rows are uncorrelated."""
    d = users.shape[2]
    if not optimality.can_whiten(users.count, d):
        return 0.0
    losses = [
        terms_of(f, d).all_rows() for tile in users.tiles for f in tile.objective.objectives()
    ]
    if not users.max(np.array([len(terms) for terms in losses]).reshape(-1, 1, 1)).any():
        return 0.0
    grams = np.zeros((len(losses), 1, d, d))
    for gram, terms in zip(grams, losses, strict=True):
        for term in terms:
            gram[0] += term.matrix.T @ term.matrix
    axes = np.ascontiguousarray(_whitening(users.sum(grams)[0, 0]).T)

    def along_axes(vectors: Floats) -> Floats:
        turned = np.empty(vectors.shape)
        kernels.multiply(axes, vectors.reshape(-1, d), turned.reshape(-1, d))
        return np.abs(turned)

    sizes = along_axes(own.subgradient) + along_axes(own.normals)
    sizes = users.sum(norms(sizes + _FLOOR * along_axes(own.probe_subgradient)))
    return worst_ratio(along_axes(stationarity), sizes)


def _whitening(gram: Floats) -> Floats:
    """An S for which Sᵀ gram S is the identity, or less where the matrix is nearly singular."""
    unit = np.sqrt(gram.diagonal())
    unit = np.where(unit > 0, unit, 1)
    root = np.linalg.cholesky(gram / unit / unit[:, None] + _RIDGE * np.eye(len(gram)))
    return np.linalg.inv(root).T / unit[:, None]
