"""The data that CVXPY compiles for SCS, as a cone program. Importing this module imports CVXPY."""

from typing import Any

import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from mpiprox.operators.cone_product import KINDS, ConeProduct
from mpiprox.problems.cone_program import ConeProgram
from mpiprox.problems.program_shares import Program


def cone_program_of(data: dict[str, Any]) -> ConeProgram:
    """Without the objective's constant, which is not among the data."""
    dims = data[SCS.DIMS]
    cost = data[settings.C]
    matrix = _without_zeros(data[settings.A])
    b = np.asarray(data[settings.B], np.float64).ravel()
    slabs = dims.zero + dims.nonneg
    row_bounds = np.where(np.arange(slabs) < dims.zero, b[:slabs], -np.inf), b[:slabs]
    no_bound = np.full(len(cost), np.inf)
    hessian = None
    if settings.P in data:
        hessian = _without_zeros((data[settings.P] + data[settings.P].T) / 2)
    linear = Program(cost, 0, hessian, matrix[:slabs], row_bounds, (-no_bound, no_bound))
    return ConeProgram(linear, -matrix[slabs:], b[slabs:], _cones(dims))


def _cones(dims: Any) -> ConeProduct:
    sizes_by_kind = {
        "second-order": dims.soc,
        "semidefinite": [order * (order + 1) // 2 for order in dims.psd],
        "exponential": [3] * dims.exp,
        "power": [3] * len(dims.p3d),
    }
    kinds = np.array([KINDS[kind] for kind, own in sizes_by_kind.items() for _ in own])
    sizes = np.array([size for own in sizes_by_kind.values() for size in own])
    powers = np.zeros(len(kinds))
    powers[kinds == KINDS["power"]] = dims.p3d
    return ConeProduct(kinds, sizes, powers)


def _without_zeros(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    copied = scipy.sparse.csr_array(matrix, copy=True)
    copied.sum_duplicates()
    copied.eliminate_zeros()
    return copied
