"""What a sweep of many tiny runs costs beyond their iterations, in time and in memory.

The time covers the checks, one reference, the files and the summary.
"""

import csv
import resource
import tempfile
import time
from pathlib import Path

from benchmarks.harness import figure, measure


def run(quick):
    few, many = (measure(1, "sweeps.cost", count=n) for n in ((2, 4) if quick else (100, 1000)))
    return {
        "figures": [
            figure("ms a run beyond its iterations", many["ms"], at_most=30),
            figure("ms a run to find that nothing is left to do", many["ms again"]),
            figure(
                "memory for ten times the runs", many["MB"] / few["MB"], at_most=1.1, MB=many["MB"]
            ),
        ]
    }


def cost(count):
    """With the checks, one reference, the files and the summary; without the imports."""
    import mpiprox as mp

    tiny = mp.Experiment(users=6, dimension=3, samples=1, algorithm="proximal", iterations=10)
    steps = {"step": [1 / n for n in range(1, count + 1)]}
    with tempfile.TemporaryDirectory() as folder:
        mp.sweep(tiny, {"step": [1]}, output=Path(folder, "warm-up"))
        spans = []
        for _ in range(2):
            began = time.perf_counter()
            mp.sweep(tiny, steps, output=folder)
            spans.append(time.perf_counter() - began)
        with Path(folder, "summary.csv").open() as summary:
            iterating = sum(float(row["seconds"]) for row in csv.DictReader(summary))
    return {
        "ms": 1e3 * (spans[0] - iterating) / count,
        "ms again": 1e3 * spans[1] / count,
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
    }
