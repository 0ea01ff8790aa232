"""A small sweep, and the check of its folder against single runs."""

import csv

import mpiprox as mp
from tests.helpers.commands import contents

TINY = {"users": 6, "dimension": 3, "samples": 2, "iterations": 30, "algorithm": "proximal"}
STUDY = """
users = 6
dimension = 3
samples = 2
algorithm = "primal-dual"
iterations = {iterations}
schedule = "link-failures"
checkpoint_every = 0.1

[sweep]
network = ["ring", "star"]
schedule.probability = [0.1, 0.3]
seed = [0, 1]
"""


def rows(folder):
    with (folder / "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def versions(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.h5")}


def assert_equal_to_single_runs(folder, iterations):
    found = rows(folder)
    assert len(found) == len(versions(folder)) == 8
    for row in found:
        schedule = {"name": "link-failures", "probability": float(row["schedule.probability"])}
        swept = {"network": row["network"], "schedule": schedule, "seed": int(row["seed"])}
        keys = TINY | swept | {"algorithm": "primal-dual", "iterations": iterations}
        single, own = mp.Experiment(**keys).run(), contents(folder / row["file"])
        assert own.pop("runs/primal-dual/worst_user_distance")
        assert own == contents(single)
        assert row["status"] == "completed"
        assert float(row["total_objective"]) == single["primal-dual"].total_objective[-1].mean()
