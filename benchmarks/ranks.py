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
    found += measure(2, "ranks.on_two_cores", rounds=1 if quick else 15, quick=quick)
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
        grouped = "-m", "mpiprox.run", *job, "--groups", "auto"
        pairs = [
            (launch(ranks, *grouped)[0], launch(ranks, "-m", "mpiprox.run", *job, *empty)[0])
            for _ in range(rounds)
        ]
        whole, start = np.median(pairs, axis=0)
        name = f"the default job on {ranks} ranks with --groups auto, against start-up"
        found.append(figure(name, whole / start, at_most=2, seconds=whole))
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


def together_in_turns(communicator, contenders, rounds):
    """As `in_turns`, from when all ranks start to when the last one is done."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            communicator.barrier()
            began = time.perf_counter()
            function()
            communicator.barrier()
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(spans)) for name, spans in times.items()}


def on_two_cores(rounds, quick):
    """The limit is two independent jobs of half the samples each, at the same time."""
    from mpi4py import MPI

    from mpiprox import Experiment

    iterations = 5 if quick else 1000
    with (
        engine() as one_group,
        engine(groups=2) as two_groups,
        engine(MPI.COMM_SELF, samples=50) as half,
    ):
        blocks = {"one group": one_group, "two groups": two_groups, "independent": half}
        contenders = {name: stepper(rank_run, iterations) for name, rank_run in blocks.items()}
        bare = together_in_turns(one_group.comm, contenders, rounds)
        copying = iterations * _seconds_to_swap(
            one_group.counters.mpi_bytes // one_group.k, iterations
        )
        contenders = {
            "one group": Experiment(iterations=iterations).run,
            "two groups": Experiment(iterations=iterations, groups=2).run,
            "independent": lambda: Experiment(iterations=iterations, samples=50).run(MPI.COMM_SELF),
        }
        whole = together_in_turns(one_group.comm, contenders, -(-rounds // 2))
    found = [
        figure(
            f"{what}: {name} on two ranks, % of two independent jobs",
            100 * times["independent"] / times[name],
            at_least=target,
            seconds=times[name],
        )
        for what, times in (("iterations", bare), ("whole experiment", whole))
        for name, target in (("two groups", 90), ("one group", 85))
    ]
    bound = 100 * bare["independent"] / (bare["independent"] + copying)
    name = "iterations: % that MPI's copying alone leaves to one group"
    return [*found, figure(name, bound, **{"µs a swap": 1e6 * copying / iterations})]


def _seconds_to_swap(size, count):
    """Two ranks swap that many bytes in plain MPI. Like estimates, they have just been written."""
    from mpi4py import MPI

    comm, spans = MPI.COMM_WORLD, []
    own, inbox = np.zeros((2, size), np.uint8)
    for _ in range(count):
        own[...] = inbox
        comm.Barrier()
        began = time.perf_counter()
        comm.Sendrecv(own, 1 - comm.rank, recvbuf=inbox)
        spans.append(time.perf_counter() - began)
    return float(np.median(spans))


def _bare_exchange(rank_run, iterations, wait):
    """The same messages, one user a rank, with nothing computed."""
    from mpi4py import MPI

    comm, links = MPI.COMM_WORLD, rank_run.study.network.weights(0)
    peers = links.sender[(links.receiver == comm.rank) & ~links.on_diagonal].tolist()
    own, inbox = rank_run.x[0].copy(), np.ones((len(peers), *rank_run.x.shape[1:]))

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
            "bare, our wait": _bare_exchange(full, iterations, full.comm.wait_on),
        }
        if importlib.util.find_spec("disropt"):
            from benchmarks.disropt_peer import peer_for

            peer = peer_for(single)
            peer.run(10)
            single.advance(10)
            require_same("DISROPT", single.x[0, 0], peer.get_result())
            contenders["disropt"] = lambda: peer.run(iterations)
        times = together_in_turns(full.comm, contenders, rounds)
    each = {f"{name} ms": 1e3 * spent / iterations for name, spent in times.items()}
    floor = min(times["bare, MPI's wait"], times["bare, our wait"])
    name = f"an iteration at {users} ranks against the faster bare exchange"
    found = [figure(name, times["mpiprox"] / floor, at_most=1.3, **each)]
    if "disropt" in times:
        lead = times["disropt"] / times["one sample"]
        found.append(figure("an iteration with one sample, against DISROPT", lead, at_least=15))
    return found
