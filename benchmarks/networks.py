"""Large networks: the time to start, and memory.

On the machine of docs/performance.md, a command with 6,474 users and a hub of degree 1,458 starts
in 0.9 s on 2 ranks. A million users take 7.6 times the seconds of 100,000, and 4.5 times the
memory. On the larger rank its own users' data are then 520 MB, their estimates 80, and the whole
graph with its weights 180. The rest is routing, records on their way to the file, and libraries.
"""

import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import figure, launch

_SMALL_USERS = "--dimension", 10, "--samples", 1, "--algorithm", "proximal", "--step", 1


def run(quick):
    scale = 100 if quick else 1
    with tempfile.TemporaryDirectory() as folder:
        job = *_SMALL_USERS, "--output", Path(folder, "job.h5"), "--force"
        edges = _internet_like(Path(folder, "edges.txt"), 6474 // scale, 1458 // scale)
        start = launch(2, "-m", "mpiprox.run", *job, "--network", edges, "--iterations", 0)[0]
        points = []
        for users in (
            count // scale for count in (10_000, 100_000, 1_000_000)[: 2 if quick else 3]
        ):
            flags = *job, "--network", "torus", "--users", users, "--iterations", 100
            seconds, printed = launch(2, "-m", "benchmarks.networks", *flags)
            points.append({"users": users, "seconds": seconds, "MB": float(printed.split()[-1])})
    *_, fewer, most = points
    return {
        "figures": [
            figure("start with 6,474 users and a hub of 1,458, seconds", start),
            figure(f"{most['users']:,} users on a torus, seconds", most["seconds"], at_most=20),
            figure("their largest rank, MB", most["MB"], at_most=800),
            figure("time for ten times the users", most["seconds"] / fewer["seconds"], at_most=10),
            figure("memory for ten times the users", most["MB"] / fewer["MB"], at_most=10),
        ],
        "points": points,
    }


def _internet_like(path, users, hub_degree):
    import networkx
    import numpy as np

    graph = networkx.barabasi_albert_graph(users, 2, seed=0)
    strangers = np.random.default_rng(0).permutation(list(networkx.non_neighbors(graph, 0)))
    graph.add_edges_from((0, user) for user in strangers[: max(0, hub_degree - graph.degree[0])])
    networkx.write_edgelist(graph, path, data=False)
    return path


def _run_and_print_peak_memory():
    from mpiprox.cli import main

    if code := main(["run", *sys.argv[1:]]):
        sys.exit(code)
    from mpi4py import MPI

    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(peak * 1024 / 1e6)


if __name__ == "__main__":
    _run_and_print_peak_memory()
