"""Large networks: the time to start, and memory."""

import resource
import tempfile
from pathlib import Path

import networkx
import numpy as np

from benchmarks.harness import figure, launch, measure

_SMALL_USERS = "--dimension", 10, "--samples", 1, "--algorithm", "proximal", "--step", 1


def run(quick):
    scale = 100 if quick else 1
    with tempfile.TemporaryDirectory() as folder:
        job = *_SMALL_USERS, "--output", Path(folder, "job.h5"), "--force"
        edges = _internet_like(Path(folder, "edges.txt"), 6474 // scale, 1458 // scale)
        start = launch(2, "-m", "mpiprox.run", *job, "--network", edges, "--iterations", 0)[0]
        points = []
        for users in (count // scale for count in (10_000, 30_000, 100_000)):
            arguments = [
                *map(str, job),
                "--network",
                "torus",
                "--users",
                str(users),
                "--iterations",
                "200",
            ]
            points.append({"users": users, **measure(2, "networks.cost", arguments=arguments)})
    first, last = points[0], points[-1]
    return {
        "figures": [
            figure("start with 6,474 users and a hub of 1,458, seconds", start),
            figure("largest rank with 100,000 users, MB", last["MB"], at_most=1000),
            figure("time for ten times the users", last["seconds"] / first["seconds"], at_most=10),
            figure("memory for ten times the users", last["MB"] / first["MB"], at_most=10),
        ],
        "points": points,
    }


def _internet_like(path, users, hub_degree):
    graph = networkx.barabasi_albert_graph(users, 2, seed=0)
    strangers = np.random.default_rng(0).permutation(list(networkx.non_neighbors(graph, 0)))
    graph.add_edges_from((0, user) for user in strangers[: max(0, hub_degree - graph.degree[0])])
    networkx.write_edgelist(graph, path, data=False)
    return path


def cost(arguments):
    import time

    from mpi4py import MPI

    from mpiprox.cli import main

    began = time.perf_counter()
    main(["run", *arguments])
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    return {"seconds": time.perf_counter() - began, "MB": peak * 1024 / 1e6}
