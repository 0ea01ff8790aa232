"""What is really handed to MPI."""

from collections import Counter

import numpy as np
import pytest

from tests.helpers import naive

USERS, SAMPLES, D, ITERATIONS = 12, 2, 3, 9


@pytest.fixture
def spied(comm):
    """A communicator that notes the calls made on it, and the persistent sends that are started."""
    from mpi4py import MPI

    from mpiprox.parallel.communicator import Communicator

    log, prepared = [], {}

    class Spy(MPI.Intracomm):
        def __getattribute__(self, name):
            if name[0] in "ABGIRS" and name not in ("Send_init", "Recv_init", "Iprobe"):
                log.append(name)
            return super().__getattribute__(name)

        def Send_init(self, data, rank, tag):
            request = super().Send_init(data, rank, tag)
            prepared[id(request)] = rank, data[2].size if isinstance(data, list) else data.nbytes
            return request

    class SpiedTeam(Communicator):
        def start(self, requests):
            log.extend(prepared.get(id(request)) for request in requests)
            Communicator.start(requests)

        def close(self, channel):
            for request in channel.sends:
                del prepared[id(request)]
            super().close(channel)

    communicator = SpiedTeam(Spy(private := comm.Dup()))
    communicator.find_places()
    yield communicator, log
    communicator.close_all()
    private.Free()


@pytest.mark.parametrize(
    ("schedule", "weights"),
    [
        ("fixed", lambda k: naive.paper_weights(USERS)),
        (
            {"name": "link-failures", "probability": 0.7},
            naive.failing(naive.paper_weights(USERS), 0.7),
        ),
        ("one-peer-exponential", lambda k: np.roll(np.eye(USERS), 2 ** (k % 4), axis=0)),
    ],
)
def test_exactly_the_rows_of_the_kth_graph_are_sent_and_nothing_else(spied, schedule, weights):
    from mpiprox import Experiment
    from mpiprox.engine.distribution import distribute
    from mpiprox.engine.rank_run import RankRun
    from mpiprox.experiment.build import validated
    from mpiprox.experiment.preparation import build

    communicator, log = spied
    study = build(
        communicator,
        validated(Experiment(users=USERS, dimension=D, samples=SAMPLES, schedule=schedule)),
    )
    rank_run = RankRun(distribute(communicator, study), study.runs[0])
    owner, total = rank_run.partition.group.owner, Counter()
    assert communicator.size == 1 or "Iallreduce" in log, "the spy sees nothing"
    for k in range(ITERATIONS):
        log.clear()
        rank_run.advance(k + 1)
        links = zip(*np.nonzero(weights(k)), strict=True)
        rows = {(owner[i], j) for i, j in links if owner[j] == communicator.rank != owner[i]}
        expected = [
            (rank, 8 * SAMPLES * D * count) for rank, count in Counter(r for r, _ in rows).items()
        ]
        assert Counter(filter(None, log)) == Counter(expected)
        total.update(messages=len(expected), bytes=sum(size for _, size in expected))
    assert (rank_run.counters.mpi_messages, rank_run.counters.mpi_bytes) == (
        total["messages"],
        total["bytes"],
    )
