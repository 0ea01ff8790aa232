"""Strong and weak scaling, growth of the problem, and a model that projects to more cores.

The model is fitted to growth in users and in samples on one and two ranks. On the machine of
docs/performance.md, an iteration takes 8.2 µs + 1.4 ns for each number that a rank holds + 15 µs a
message + 0.22 ns a byte. On the other points at which no ranks share a core, the model's median
error is 17% and its largest 37%.
"""

import numpy as np

from benchmarks.harness import CORES, figure, measure
from mpiprox.common.counters import TIME_PARTS
from mpiprox.views.measures import seconds_by_part

DEFAULT = {"users": 48, "dimension": 100, "samples": 100, "sets": 100}
PROJECTED_CORES = 16, 48, 96
#: The ways to share the paper's problem out.
SPLITS = "users split", "samples split", "auto"
_RANKS, _OVERSUBSCRIBED = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96), (4, 16, 48)


def _cases_on(ranks, base):
    groups = None, min(ranks, base["samples"]), "auto"
    strong = [(name, base | {"groups": count}) for name, count in zip(SPLITS, groups, strict=True)]
    return [*strong, ("weak", base | {"users": 6 * ranks})]


def run(quick):
    base = DEFAULT | {"samples": 4} if quick else DEFAULT
    counts = {CORES, *(ranks for ranks in _RANKS if ranks <= CORES), 2, *_OVERSUBSCRIBED}
    factors = [1, 2] if quick else [0.25, 0.5, 1, 2, 4, 10]
    cases = {ranks: _cases_on(ranks, base) for ranks in ([1, 2] if quick else sorted(counts))}
    for ranks in 1, 2:
        cases[ranks] += [
            (key, base | {key: max(1, int(base[key] * f))}) for key in base for f in factors
        ]
        # Only very small blocks show the fixed costs of an iteration and of a message.
        cases[ranks] += [("samples", base | {"samples": samples}) for samples in (1, 3)]
    points = []
    for ranks, listed in cases.items():
        rounds = 1 if quick or ranks > CORES else 3
        iterations = 10 if quick else 300 * (ranks if 2 < ranks <= CORES else 1)
        timed = measure(
            ranks,
            "scaling.timed",
            shapes=[s for _, s in listed],
            iterations=iterations,
            rounds=rounds,
        )
        points += [
            {"study": study, "ranks": ranks, "oversubscribed": ranks > CORES, **shape, **times}
            for (study, shape), times in zip(listed, timed, strict=True)
        ]
    _add_speed_ups(points)
    model = _fitted(points)
    errors = [
        abs(_predicted(model, point) / _iteration(point) - 1)
        for point in points
        if _held_out(point)
    ]
    projections = [
        _projection(model, study, cores)
        for study in (*SPLITS[:2], "weak")
        for cores in PROJECTED_CORES
    ]
    return {
        "figures": [
            *(
                figure(f"speed-up on {p['ranks']} ranks, {p['study']}", p["speed-up"])
                for p in points
                if p["study"] in SPLITS and p["ranks"] == min(CORES, max(cases))
            ),
            figure(
                "model: median error on points it was not fitted to, %",
                100 * float(np.median(errors)),
            ),
            figure("model: largest error on those points, %", 100 * max(errors)),
        ],
        "points": points,
        "model": model,
        "projections": projections,
    }


def timed(shapes, iterations, rounds):
    """For each shape, the seconds per iteration in each part of its fastest run."""
    from mpiprox import Experiment

    best = [None] * len(shapes)
    for _ in range(rounds):
        for n, shape in enumerate(shapes):
            settings = dict(shape, problem={"name": "l1-balls", "sets": shape["sets"]})
            del settings["sets"]
            experiment = Experiment(
                **settings, algorithm="proximal", step=1, iterations=iterations, record_every=100
            )
            if (result := experiment.run()) is None:
                continue
            run = result["proximal-1"]
            ranks = len(result.part("ranks").host)
            times = {
                part: spent / iterations
                for part, spent in zip(TIME_PARTS, seconds_by_part(run), strict=True)
            }
            times |= {
                "messages": run.mpi_messages / iterations / ranks,
                "bytes": run.mpi_bytes / iterations / ranks,
            }
            best[n] = min(filter(None, (best[n], times)), key=_with_records)
    return best


def _add_speed_ups(points):
    """Against one rank, with the records but not the writing of the file."""
    for study in *SPLITS, "weak":
        own = [point for point in points if point["study"] == study]
        for point in own:
            work = point["users"] / own[0]["users"]
            point["speed-up"] = work * _with_records(own[0]) / _with_records(point)
            point["efficiency"] = point["speed-up"] / point["ranks"]


def _with_records(point):
    """Groups that are done early wait at the next record."""
    return _iteration(point) + point["diagnostics"]


def _iteration(point):
    return point["compute"] + point["exchange"] + point["waiting"]


def _held_out(point):
    """The model is fitted to growth in samples and in users, and tested on everything else."""
    return not point["oversubscribed"] and point["study"] not in ("samples", "users")


def _terms(point):
    numbers = point["users"] * point["samples"] * point["dimension"] / point["ranks"]
    return [1, numbers, point["messages"], point["bytes"]]


def _fitted(points):
    from scipy.optimize import nnls

    used = [p for p in points if not p["oversubscribed"] and not _held_out(p)]
    relative = np.array([np.divide(_terms(point), _iteration(point)) for point in used])
    scale = np.maximum(relative.max(axis=0), 1e-300)
    costs = nnls(relative / scale, np.ones(len(used)))[0] / scale
    names = "seconds an iteration", "seconds a number", "seconds a message", "seconds a byte"
    return dict(zip(names, costs.tolist(), strict=True))


def _predicted(model, point):
    return float(np.dot(list(model.values()), _terms(point)))


def _projection(model, study, cores):
    """The busiest rank's messages are counted on the real placement."""
    from mpiprox.engine.grouping import busiest_inbox
    from mpiprox.network.families import paper
    from mpiprox.network.placement import place

    shape = DEFAULT | {"users": 6 * cores} if study == "weak" else dict(DEFAULT)
    groups = cores if study == "samples split" else -(-cores // shape["users"])
    shape["samples"] = -(-shape["samples"] // groups)
    graph = paper(shape["users"])
    owner = place(graph, cores // groups)
    messages, rows = busiest_inbox(graph, owner)
    busiest = shape | {
        "users": int(np.bincount(owner).max()),
        "ranks": 1,
        "messages": messages,
        "bytes": rows * 8 * shape["samples"] * shape["dimension"],
    }
    return {"projection": study, "cores": cores, "seconds an iteration": _predicted(model, busiest)}
