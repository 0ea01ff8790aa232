"""Whether a logistic or softmax regression has no minimiser, because its data are separable.

That is so if some direction raises a row's margin and lowers none, and no penalty sees it (Albert
and Anderson, Biometrika 71, 1984). A linear program looks for one. No solver's answer shows it
reliably, since the loss of those rows soon falls below rounding.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Bools
from mpiprox.operators.losses import Logistic
from mpiprox.operators.objective import Objective, unbatched
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.softmax import CentredSoftmax, Softmax
from mpiprox.operators.sums import Sum
from mpiprox.problems.gathered import GatheredProblem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The limit on margins × free coordinates. There the linear program takes about a second.
_MOST_ENTRIES = 10**6
#: A smaller sum of margins may come from the tolerances of the linear program's solver.
_LEAST_GAIN = 1e-4


def has_separable_data(problem: GatheredProblem) -> bool:
    """False also if the problem is too large, or has more than such losses and penalties."""
    if problem.coupling or problem.size > problem.dimension:
        return False
    if any(user.sets or user.coordinates is not None for user in problem.users):
        return False
    losses: list[Logistic | Softmax] = []
    is_free = np.ones(problem.size, dtype=bool)
    for term in (term for user in problem.users for term in _terms(user.objective)):
        if is_plain(term, Separable):
            is_free &= (term.a == 0) & (term.linear == 0) & (term.square == 0)
        elif is_plain(term, Logistic) or is_plain(term, Softmax):
            losses.append(term)
        else:
            return False
    margins = sum(loss.row_count * loss._slopes_per_row for loss in losses)
    if not 0 < margins * is_free.sum() <= _MOST_ENTRIES:
        return False
    return _can_raise_a_margin([part for loss in losses for part in _margins(loss, is_free)])


def _can_raise_a_margin(parts: list["csr_array"]) -> bool:
    from scipy.optimize import linprog
    from scipy.sparse import vstack

    margins = vstack(parts, format="csr")
    margins.eliminate_zeros()
    largest = abs(margins).max(axis=0).toarray().ravel()
    margins = margins.multiply(1 / np.where(largest > 0, largest, 1))
    found = linprog(-margins.sum(axis=0), -margins, np.zeros(margins.shape[0]), bounds=(-1, 1))
    return bool(found.success and -found.fun > _LEAST_GAIN)


def _terms(f: Objective) -> Iterator[Objective]:
    """Without the centring of a softmax, which only picks among equally good points."""
    f = unbatched(f)
    if not is_plain(f, Sum):
        yield f
        return
    for term in f.terms[:2] if isinstance(f, CentredSoftmax) else f.terms:
        yield from _terms(term)


def _margins(loss: Logistic | Softmax, is_free: Bools) -> Iterator["csr_array"]:
    """Matrices that take the free coordinates to margins. In a softmax, a row has one against each
    class: the score of its own class less the score of that one."""
    from scipy.sparse import csr_array, hstack

    if isinstance(loss, Logistic):
        yield csr_array(loss.rows.matrix[:, is_free]).multiply(loss.labels[:, None]).tocsr()
        return
    by_class = [csr_array(loss.rows.matrix[:, own]) for own in is_free.reshape(loss.matrix_shape)]
    units = np.eye(len(by_class))
    for other in units:
        signs = units[loss.labels] - other
        yield hstack([rows.multiply(signs[:, [k]]) for k, rows in enumerate(by_class)], "csr")
