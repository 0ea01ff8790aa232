"""Sending each user's data from root, which has read them, to the ranks that build the user."""

from mpiprox.parallel.broadcaster import RankBroadcaster
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition
from mpiprox.problems.from_root import ProblemFromRoot
from mpiprox.problems.problem import Problem


def deliver_data(comm: Communicator, partition: Partition, problem: Problem) -> None:
    """All ranks call. Each can then build its own users, once."""
    if not isinstance(problem, ProblemFromRoot) or comm.size == 1:
        return
    broadcaster = RankBroadcaster(comm)
    data = problem.user_data

    def users_with_data(rank: int) -> list[int]:
        users, _ = partition.by_rank[rank]
        return users[users < data.users].tolist()

    if comm.is_root:
        for rank in range(1, comm.size):
            for user in users_with_data(rank):
                broadcaster.send(data.on_root(user), rank)
    else:
        for user in users_with_data(comm.rank):
            data.received[user] = broadcaster.receive()
