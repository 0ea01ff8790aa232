"""Data files for the benchmarks, made from a seed."""

import numpy as np
import scipy.sparse


def classification(path, rows=270, features=13, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows, features))
    score = x @ rng.normal(size=features) + rng.normal(size=rows)
    np.savez(path, X=x, y=np.sign(score))
    return str(path)


def regression(path, rows=240, features=20, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, features))
    truth = rng.normal(size=features) * (rng.random(features) < 0.3)
    np.savez(path, X=x, y=x @ truth + 0.5 * rng.laplace(size=rows))
    return str(path)


def linear_program(path, rows=480, columns=100, seed=0):
    """A packing problem with about five entries in a row."""
    rng = np.random.default_rng(seed)
    matrix = scipy.sparse.random_array((rows, columns), density=4 / columns, rng=rng).tolil()
    matrix[np.arange(rows), np.arange(rows) % columns] = 1
    matrix = matrix.tocsc()
    lines = ["NAME packing", "ROWS", " N cost", *(f" L r{i}" for i in range(rows)), "COLUMNS"]
    for j in range(columns):
        lines.append(f" x{j} cost {-rng.uniform(1, 2)}")
        own = slice(matrix.indptr[j], matrix.indptr[j + 1])
        lines += [
            f" x{j} r{i} {v}" for i, v in zip(matrix.indices[own], matrix.data[own], strict=True)
        ]
    lines += ["RHS", *(f" rhs r{i} {rng.uniform(1, 2)}" for i in range(rows)), "ENDATA", ""]
    path.write_text("\n".join(lines))
    return str(path)
