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


def draw(runs):
    from matplotlib.figure import Figure

    best, figure = optimum(), Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for (name, run), marker in zip(runs.items(), "os^vDPX", strict=True):
        error = np.linalg.norm(run.saved_x[:, :, 0] - best, axis=2).max(axis=1)
        error /= np.linalg.norm(best)
        style = {"marker": marker, "markevery": 0.15, "markersize": 5}
        left.semilogy(run.iteration, error, label=name, **style)
        right.semilogy(run.bits / 1e6, error, **style)
        print(f"{name} {error[-1]:.1e}")
    left.set(xlabel="iteration", ylabel="the worst user's ‖x − x*‖ / ‖x*‖", ylim=(1e-10, 2))
    right.set(xlabel="megabits sent between users", xlim=(0, 25))
    figure.legend(loc="outside upper center", ncols=7, frameon=False)
    figure.savefig("methods.png", dpi=110)


study = mp.Experiment(
    mp.Problem(USERS, D, user),
    algorithm=["dgd", "extra", "nids", "gradient-tracking", "push-diging", "admm"],
    iterations=1000,
    record_every=10,
    save_estimates="all",
)
exact = study.run()
four_bits = {"name": "quantise", "bits": 4}
compressed = dataclasses.replace(study, algorithm="choco", compression=four_bits).run()
if exact:
    draw({**exact, **compressed})
