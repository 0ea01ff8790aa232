"""Refusing a run that cannot fit in memory, before anything large is allocated."""

from mpiprox.errors import InputError
from mpiprox.readers.limits import shortage

#: The graph, the plans and the draws made in advance.
_BYTES_PER_USER = 600
_BYTES_PER_POINT = 400


def require_memory(
    shape: tuple[int, int, int], copies: int, data_per_user: int, ranks: int, ranks_here: int
) -> None:
    """`copies` counts the arrays the size of all estimates; `ranks_here` share this host."""
    users, samples, dimension = shape
    spread = users * (samples * (8 * dimension * copies + _BYTES_PER_POINT) + data_per_user)
    per_rank = spread // ranks + users * _BYTES_PER_USER
    if lack := shortage(per_rank, ranks_here):
        raise InputError(
            f"{users:,} users × {samples:,} samples × {dimension:,} coordinates {lack}; "
            "use fewer samples, or more hosts"
        )
