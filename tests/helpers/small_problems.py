"""The data of a small fit, and a small instance of the paper's problem."""

import numpy as np

from tests.helpers import naive

RNG = np.random.default_rng(3)
A = RNG.normal(size=(40, 4))
TARGETS = A @ [2, 0, -1, 0] + 1 + 0.3 * RNG.normal(size=40)
SIGNS = np.sign(A @ [1, -1, 0.5, 0] + 0.3 + RNG.normal(size=40))
INSTANCE = naive.Instance.random(users=6, d=5)


def table(path, targets):
    path.write_text(
        "".join(
            f"{','.join(map(repr, row.tolist()))},{y}\n" for row, y in zip(A, targets, strict=True)
        )
    )
    return path
