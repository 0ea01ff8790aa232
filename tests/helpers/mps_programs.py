"""Linear programs of a given sparsity, which HiGHS writes as MPS files and solves."""

import highspy
import numpy as np
import scipy.sparse


def band(rows, columns, width=3, seed=0):
    """Each row has neighbouring columns. The rows and the columns are shuffled."""
    rng = np.random.default_rng(seed)
    row = np.repeat(np.arange(rows), width)
    column = (row * columns // rows + np.tile(np.arange(width), rows)) % columns
    places = rng.permutation(rows)[row], rng.permutation(columns)[column]
    return scipy.sparse.csr_array((rng.uniform(0.5, 2, len(row)), places), (rows, columns))


def write_program(path, matrix, seed=0, maximise=False):
    """A feasible, bounded program on this matrix, with every kind of bound. Returns its optimum."""
    rng = np.random.default_rng(seed)
    matrix = scipy.sparse.csc_array(matrix)
    rows, columns = matrix.shape
    inside = rng.normal(size=columns)
    levels = matrix @ inside
    lower = inside - rng.choice([0, 1, 2, np.inf], columns)
    upper = inside + rng.choice([1, 2, np.inf], columns)
    # No column gains by going where it has no bound.
    gain = rng.normal(size=columns)
    gain[np.isinf(np.where(gain > 0, upper, lower))] = 0

    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = rows, columns
    program.sense_ = highspy.ObjSense.kMaximize if maximise else highspy.ObjSense.kMinimize
    program.col_cost_ = gain if maximise else -gain
    program.offset_ = 7.0
    program.col_lower_ = lower
    program.col_upper_ = upper
    program.row_lower_ = levels - rng.choice([0, 1, np.inf], rows)
    program.row_upper_ = levels + rng.choice([0, 1], rows)
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data

    solver = highspy.Highs()
    solver.silent()
    solver.passModel(program)
    solver.writeModel(str(path))
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()
