"""Sending each user's data from root, which has read them, to the ranks that build the user."""

from mpiprox.parallel.broadcaster import RankBroadcaster
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition
from mpiprox.problems.problem import Problem, ProblemOnRows
from mpiprox.readers.examples import ReceivedRows


def deliver_data(comm: Communicator, partition: Partition, problem: Problem) -> None:
    """Root has read the data, and sends each rank the rows of its own users."""
    if not isinstance(problem, ProblemOnRows) or comm.size == 1:
        return
    broadcaster = RankBroadcaster(comm)
    source = problem.examples.take
    if comm.is_root:
        for rank in range(1, comm.size):
            for user in partition.holdings[rank][0].tolist():
                if rows := problem.rows_of(user):
                    broadcaster.send(source(*rows), rank)
        return
    assert isinstance(source, ReceivedRows)
    for user in partition.own_users.tolist():
        if rows := problem.rows_of(user):
            source.add(*rows, broadcaster.receive())
