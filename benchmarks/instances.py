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


def quadratic_program(path, columns=40, seed=0):
    """A smooth fit of noise, within a box and with a given sum, as quadratic.py reads it."""
    import scipy.io
    import scipy.sparse

    identity = scipy.sparse.eye_array(columns, format="csr")
    differences = identity[1:] - identity[:-1]
    fields = {
        "P": differences.T @ differences + identity,
        "q": np.random.default_rng(seed).normal(size=columns),
        "r": 0,
        "A": scipy.sparse.vstack([np.ones((1, columns)), identity]),
        "l": np.append(columns / 4, np.zeros(columns)),
        "u": np.append(columns / 4, np.ones(columns)),
    }
    scipy.io.savemat(path, fields)
    return str(path)


def multicommodity_flow(path, nodes=120, commodities=120, seed=0):
    """Like the ken programs: flows on one sparse network, where a few arcs have joint capacities.

    Each commodity goes from a node of its own to all others. The arcs of a ring have no limit.
    """
    rng = np.random.default_rng(seed)
    ring = [(node, (node + 1) % nodes) for node in range(nodes)]
    chords = [rng.choice(nodes, 2, replace=False) for _ in range(nodes // 2)]
    lines = ["NAME flows", "ROWS", " N cost", *(f" L joint{c}" for c in range(len(chords)))]
    lines += [f" E at{node}of{k}" for k in range(commodities) for node in range(nodes)]
    lines.append("COLUMNS")
    for k in range(commodities):
        for arc, (tail, head) in enumerate(chords + ring):
            entries = {"cost": rng.uniform(1, 2), f"at{tail}of{k}": -1, f"at{head}of{k}": 1}
            if arc < len(chords):
                entries[f"joint{arc}"] = 1
            lines += [f" on{arc}of{k} {row} {value}" for row, value in entries.items()]
    lines += ["RHS", *(f" rhs joint{c} {nodes * commodities / 8}" for c in range(len(chords)))]
    for k in range(commodities):
        demands = rng.integers(0, 4, nodes)
        demands[k % nodes] -= demands.sum()
        lines += [f" rhs at{node}of{k} {demand}" for node, demand in enumerate(demands)]
    path.write_text("\n".join([*lines, "ENDATA", ""]))
    return str(path)
