"""The primal-dual method's residuals, at the users' average."""

from collections.abc import Iterable

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, norms
from mpiprox.methods.primal_dual.duals import Duals, Terms
from mpiprox.operators.terms import terms_of
from mpiprox.runtime import optimality
from mpiprox.runtime.optimality import Evidence, worst_ratio
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users

#: A residual is compared with at least this share of the slopes a little way off.
_FLOOR = 0.01
#: How far off those slopes are taken in a coordinate that is 0.
_NEAR = 1e-3
#: What `_of_tile` gives for each point.
_VECTORS = (
    "slopes",
    "slope sizes",
    "far slopes",
    "far slope sizes",
    "rounding",
    "normals",
    "normal sizes",
)
_NUMBERS = "value", "rise", "bound", "outside", "support", "gain"


def assess(users: Users, x: Floats) -> Residuals:
    average = users.sum(x) / users.count
    zero_is_free, largest_x = _zero_is_free(users), np.abs(average).max(axis=2, keepdims=True)
    # A little way off must not be far beyond a tiny solution, unless that may be 0.
    way_off = np.abs(average) + (_NEAR if zero_is_free else np.minimum(_NEAR, largest_x))
    parts = [_where_defined(tile, x[tile.rows], average, way_off) for tile in users.tiles]
    own = {name: np.concatenate([part[name] for part in parts]) for name in _VECTORS + _NUMBERS}
    primal = np.maximum(own.pop("outside"), optimality.disagreement(x, average))
    total = {name: users.sum(terms) for name, terms in own.items()}

    # A coordinate on which no objective depends is compared with the largest forces of the sets.
    largest = total["normal sizes"].max(axis=2, keepdims=True)
    floor = _FLOOR * np.where(total["far slope sizes"] > 0, total["far slope sizes"], largest)
    # If the objectives are flat here, duals of zero prove as much as the method's own.
    counts = (total["slope sizes"].sum(axis=2, keepdims=True) > 0) | (total["rise"] != 0)
    slope = counts * (total["slopes"] + total["normals"])
    evidence = Evidence(
        average,
        slope,
        total["slope sizes"] + total["normal sizes"] + floor,
        counts * total["rounding"],
        total["value"],
        total["bound"] - counts * total["support"],
        counts * total["gain"],
        (floor * way_off).sum(axis=2, keepdims=True),
        zero_is_free,
    )
    dual = max(evidence.dual_residual(), _whitened_residual(users, slope, own))
    return Residuals(worst_ratio(primal, 1), dual, evidence.gap())


def _zero_is_free(users: Users) -> bool:
    objections = []
    for tile in users.tiles:
        zero = np.zeros((tile.size, 1, users.shape[2]))
        objects = tile.objective.value_where_defined(zero) != 0
        try:
            with np.errstate(all="ignore"):
                objections.append(objects | (tile.sets.project_cyclically(zero)[1] != 0))
        except Exception:
            objections.append(np.ones_like(objects))
    return not users.max(np.concatenate(objections)[..., None] * 1.0).any()


def _where_defined(tile: Tile, x: Floats, average: Floats, way_off: Floats) -> dict[str, Floats]:
    """A user's code need not take the points of this test, which then proves nothing."""
    try:
        with np.errstate(all="ignore"):
            return _of_tile(tile, x, average, way_off)
    except Exception:
        vector, number = np.full(x.shape, np.nan), np.full((*x.shape[:2], 1), np.nan)
        return {name: vector if name in _VECTORS else number for name in _VECTORS + _NUMBERS}


def _of_tile(tile: Tile, x: Floats, average: Floats, way_off: Floats) -> dict[str, Floats]:
    f, tau = tile.objective, tile.state.tau[0]
    here = np.tile(average, (tile.size, 1, 1))

    def tangent(point: Floats) -> tuple[Floats, Floats]:
        """A nearby point, and a subgradient there."""
        touching = f.prox(point.copy(), tau)
        return touching, (point - touching) / tau[:, None]

    touching, slopes = tangent(x - tau[:, None] * tile.state.z)
    far_slopes = tangent(here + way_off)[1]
    value = f.value(here)[..., None]
    sets = _of_sets(tile.state.duals.values(), here)
    return {
        "slopes": slopes,
        "slope sizes": np.abs(slopes),
        "far slopes": far_slopes,
        "far slope sizes": np.abs(far_slopes),
        # With a tiny τ, rounding alone could hide a slope.
        "rounding": 2e-16 * np.abs(x) / tau[:, None],
        "value": value,
        "rise": np.abs(f.value_where_defined(here + way_off)[..., None] - value),
        "bound": f.value(touching)[..., None] - (slopes * touching).sum(axis=2, keepdims=True),
        "outside": tile.sets.project_cyclically(here)[1][..., None] / (1 + norms(here)),
        "normals": sets.normals,
        "normal sizes": sets.sizes,
        "support": sets.support,
        "gain": sets.gain,
    }


def _of_sets(duals: Iterable[Duals], x: Floats) -> Terms:
    terms = Terms.zero(x.shape)
    for part in duals:
        part.add_terms(x, terms)
    return terms


def _whitened_residual(users: Users, slope: Floats, own: dict[str, Floats]) -> float:
    """With correlated features r can be small in every coordinate, far from the solution. So it
    is judged again along axes in which the losses' rows are uncorrelated."""
    d = users.shape[2]
    if not optimality.can_whiten(users.count, d):
        return 0.0
    objectives = [f for tile in users.tiles for f in tile.objective.objectives()]
    rows = [terms_of(f, d).rows for f in objectives]
    if not users.max(np.array([len(terms) for terms in rows]).reshape(-1, 1, 1)).any():
        return 0.0
    grams = np.zeros((len(rows), 1, d, d))
    for gram, terms in zip(grams, rows, strict=True):
        for term in terms:
            gram[0] += term.matrix.T @ term.matrix
    axes = np.ascontiguousarray(optimality.whitening(users.sum(grams)[0, 0]).T)

    def along_axes(vectors: Floats) -> Floats:
        turned = np.empty(vectors.shape)
        kernels.multiply(axes, vectors.reshape(-1, d), turned.reshape(-1, d))
        return np.abs(turned)

    sizes = along_axes(own["slopes"]) + along_axes(own["normals"])
    sizes = users.sum(norms(sizes + _FLOOR * along_axes(own["far slopes"])))
    return worst_ratio(along_axes(slope), sizes)
