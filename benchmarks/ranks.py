"""Several ranks: against the bare exchange, against DISROPT, and the default job as a whole."""

import importlib.util
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import engine, figure, launch, measure, require_same, stepper


def run(quick):
    ranks, rounds = (6, 1) if quick else (48, 3)
    small = ["--users", 6, "--iterations", 5] if quick else []
    found = measure(
        ranks, "ranks.against_peers", users=ranks, rounds=rounds, iterations=5 if quick else 100
    )
    found += measure(2, "ranks.two_against_one", rounds=1 if quick else 15)
    with tempfile.TemporaryDirectory() as folder:
        job = "--output", Path(folder, "job.h5"), "--force", *small
        empty = "--algorithm", "proximal", "--step", 1, "--iterations", 0
        pairs = [
            (
                launch(ranks, "-m", "mpiprox.run", *job, *empty)[0],
                launch(ranks, "-c", "import numpy; from mpi4py import MPI")[0],
            )
            for _ in range(rounds)
        ]
        ours, imports = np.median(pairs, axis=0)
        details = {"mpiprox s": ours, "imports s": imports}
        found.append(
            figure(
                f"start-up at {ranks} ranks against the imports",
                ours / imports,
                at_most=1.3,
                **details,
            )
        )
        for count, limit in (2, 10), (ranks, 60):
            spent = launch(count, "-m", "mpiprox.run", *job)[0]
            found.append(figure(f"the default job on {count} ranks, seconds", spent, at_most=limit))
        peak = measure(
            ranks, "ranks.peak_memory", arguments=[*map(str, job), "--iterations", "100"]
        )
        found.append(figure(f"largest non-root rank of {ranks}, MB", peak, at_most=100))
    return {"figures": found}


def peak_memory(arguments):
    from mpi4py import MPI

    from mpiprox.cli import main

    main(["run", *arguments])
    peaks = MPI.COMM_WORLD.allgather(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    )
    return max(peaks[1:])


def together_in_turns(team, contenders, rounds):
    """As `in_turns`, from when all ranks start to when the last one is done."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            team.poll()
            began = time.perf_counter()
            function()
            team.poll()
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(spans)) for name, spans in times.items()}


def two_against_one(rounds):
    """The two ranks take turns with rank 0 alone, while rank 1 sleeps."""
    from mpi4py import MPI

    with engine() as shared, engine(MPI.COMM_SELF) as alone:
        one = stepper(alone, 500) if shared.team.is_root else lambda: None
        times = together_in_turns(shared.team, {"one": one, "two": stepper(shared, 500)}, rounds)
    return [figure("two ranks against one", times["one"] / times["two"], at_least=1.7)]


def _bare_exchange(block, iterations, wait):
    """The same messages, one user a rank, with nothing computed."""
    from mpi4py import MPI

    comm, links = MPI.COMM_WORLD, block.study.network.weights(0)
    peers = links.sender[(links.receiver == comm.rank) & ~links.on_diagonal].tolist()
    own, inbox = block.x[0].copy(), np.ones((len(peers), *block.x.shape[1:]))

    def exchange():
        requests = [comm.Recv_init(into, peer) for into, peer in zip(inbox, peers, strict=True)]
        requests += [comm.Send_init(own, peer) for peer in peers]
        for _ in range(iterations):
            MPI.Prequest.Startall(requests)
            wait(requests)
        for request in requests:
            request.Free()

    return exchange


def against_peers(users, rounds, iterations):
    from mpi4py import MPI

    with engine(users=users) as full, engine(users=users, samples=1) as single:
        contenders = {
            "mpiprox": stepper(full, iterations),
            "one sample": stepper(single, iterations),
            "bare, MPI's wait": _bare_exchange(full, iterations, MPI.Request.Waitall),
            "bare, our wait": _bare_exchange(full, iterations, full.team.wait_on),
        }
        if importlib.util.find_spec("disropt"):
            from benchmarks.disropt_peer import peer_for

            peer = peer_for(single)
            peer.run(10)
            single.advance(10)
            require_same("DISROPT", single.x[0, 0], peer.get_result())
            contenders["disropt"] = lambda: peer.run(iterations)
        times = together_in_turns(full.team, contenders, rounds)
    each = {f"{name} ms": 1e3 * spent / iterations for name, spent in times.items()}
    floor = min(times["bare, MPI's wait"], times["bare, our wait"])
    name = f"an iteration at {users} ranks against the faster bare exchange"
    found = [figure(name, times["mpiprox"] / floor, at_most=1.3, **each)]
    if "disropt" in times:
        lead = full.x.shape[1] * times["disropt"] / times["mpiprox"]
        found.append(figure("user-steps a second against DISROPT", lead, at_least=500))
        lead = times["disropt"] / times["one sample"]
        found.append(figure("the same with one sample", lead, at_least=15))
    return found
