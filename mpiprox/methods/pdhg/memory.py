"""A lower bound on the memory that pdhg takes once it has sorted the users' operators."""

import numpy as np

from mpiprox.methods.pdhg.blocks import BlockSource
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.terms import RowTerms


def bytes_needed(
    terms_by_user: list[list[RowTerms]], blocks: list[BlockSource], layout: Layout, whitens: bool
) -> int:
    """It counts arrays of 8-byte numbers, at the two times when the most of them exist."""
    matrices = [terms.matrix for own in terms_by_user for terms in own]
    rows = sum(len(terms.lower) for own in terms_by_user for terms in own)
    entries = rows * layout.shape[1] if whitens else sum(matrix.size for matrix in matrices)
    is_dense = whitens or all(isinstance(matrix, np.ndarray) for matrix in matrices)
    # These count a vector of its user's width for each block.
    sized = [(source.operator, source.count * int(layout.widths[source.user])) for source in blocks]
    balls = sum(size for operator, size in sized if is_plain(operator, Balls))
    sets = sum(size for operator, size in sized if isinstance(operator, ConvexSet))
    always_active = sum(size for _, size in sized) - balls

    # Throughout: the balls' centres, three iterates of each dual block, and ten numbers a row.
    kept = balls + 3 * always_active + 10 * rows
    # Equilibration holds the values, their rows, columns and sizes, and temporary products.
    scaling = entries if whitens else 7 * entries
    # A termination check holds the matrix, the rows' duals, steps and coefficients, the users'
    # iterates and coefficients, and three points for each set.
    matrix = entries if is_dense else 2 * entries
    checking = matrix + 18 * rows + 20 * int(layout.firsts[-1]) + 3 * sets
    # By then the sorted terms are gone. At most, they were copies of all sparse rows.
    freed = 7 * rows + 2 * sum(m.size for m in matrices if not isinstance(m, np.ndarray))
    return 8 * (kept + max(scaling, checking) - freed)
