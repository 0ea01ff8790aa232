"""The standard methods on logistic regression: the error against iterations and against bits.

Ten users on a ring hold 30 rows each. Every method has its default step. It writes methods.png.
"""

import dataclasses

import numpy as np

import mpiprox as mp

USERS, ROWS, D = 10, 30, 20
rng = np.random.default_rng(0)
features = rng.normal(size=(USERS, ROWS, D))
labels = np.sign(features @ rng.normal(size=D) + 5 * rng.normal(size=(USERS, ROWS)))


def user(i):
    loss = mp.Logistic(features[i], labels[i])
    return mp.User(mp.Sum([loss, mp.ElasticNet(0, 1 / USERS)]), start=np.zeros(D))


def optimum():
    """By Newton's method on all the rows."""
    rows, x = (labels[..., None] * features).reshape(-1, D), np.zeros(D)
    for _ in range(20):
        doubt = 1 / (1 + np.exp(rows @ x))
        hessian = rows.T * (doubt * (1 - doubt)) @ rows + np.eye(D)
        x -= np.linalg.solve(hessian, x - doubt @ rows)
    return x


def draw(exact, compressed):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for result in exact, compressed:
        result.plot("worst_user_distance", left, scale="semilog")
        result.plot("worst_user_distance", right, x="bits", scale="semilog")
        for name, run in result.items():
            print(f"{name} {run.worst_distance:.1e}")
    left.set_ylim(1e-10, 2)
    left.get_legend().remove()
    right.set(xlim=(0, 25e6), ylabel="")
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=3)
    figure.savefig("methods.png", dpi=110)


study = mp.Experiment(
    mp.Problem(USERS, D, user, solution=optimum()),
    algorithm=["dgd", "extra", "nids", "gradient-tracking", "push-diging", "admm"],
    iterations=1000,
    record_every=10,
)
exact = study.run()
four_bits = {"name": "quantise", "bits": 4}
compressed = dataclasses.replace(study, algorithm="choco", compression=four_bits).run()
if exact:
    draw(exact, compressed)
