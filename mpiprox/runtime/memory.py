"""Letting a method refuse a run whose needs it knows only once it has seen the users."""

from mpiprox.common.errors import InputError
from mpiprox.readers.limits import shortage
from mpiprox.runtime.users import Users


def require_memory(users: Users, own_bytes: float, what: str) -> None:
    """Refuse the run if the ranks on root's host cannot have that many more bytes between them.

    All ranks call it, each with its own need. That must be a lower bound, so that no run that fits
    is refused. This is no part of the method, and is not counted as a network-wide sum.
    """
    comm = users._comm
    needs = comm.gather(float(own_bytes))
    if comm.is_root:
        hosts = [host for host, _ in comm.places] or [""] * len(needs)
        here = [need for need, host in zip(needs, hosts, strict=True) if host == hosts[0]]
        if lack := shortage(sum(here) / len(here), len(here)):
            raise InputError(f"{what} {lack} free; use more hosts")
    comm.barrier()  # No rank allocates before root has decided.
