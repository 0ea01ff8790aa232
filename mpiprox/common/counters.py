"""What a run has cost: its seconds, and what the users have sent and evaluated."""

from dataclasses import dataclass

TIME_PARTS = "compute", "exchange", "waiting", "diagnostics", "io"
#: Every rank counts all of these.
JOINT_COUNTS = "rounds", "sums"
#: A rank counts these for its own users, in one sample.
USERS_COUNTS = "messages", "bits", "gradients", "batch_gradients", "proxes", "projections"
COUNTS = *JOINT_COUNTS, *USERS_COUNTS
MPI_COUNTS = "mpi_messages", "mpi_bytes"
#: Stands for a count that the file of a resumed run did not hold.
UNKNOWN = -1


@dataclass(slots=True)
class Counters:
    """One rank's part."""

    compute: float = 0
    exchange: float = 0
    waiting: float = 0
    diagnostics: float = 0
    io: float = 0
    rounds: int = 0
    sums: int = 0
    messages: int = 0
    bits: int = 0
    gradients: int = 0
    batch_gradients: int = 0
    proxes: int = 0
    projections: int = 0
    mpi_messages: int = 0
    mpi_bytes: int = 0

    def take(self, other: "Counters") -> None:
        for name in self.__slots__:
            setattr(self, name, getattr(other, name))

    def shares(self, is_root: bool, in_first_group: bool) -> list[int]:
        """This rank's terms of the `COUNTS`. Every group of ranks repeats the first one's work."""
        joint = [getattr(self, name) if is_root else 0 for name in JOINT_COUNTS]
        return joint + [getattr(self, name) if in_first_group else 0 for name in USERS_COUNTS]
