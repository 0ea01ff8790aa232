"""Opening a result file, and making sure that it is one, and whole."""

import errno
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py

from mpiprox.common.counters import COUNTS, MPI_COUNTS, TIME_PARTS
from mpiprox.common.errors import InputError
from mpiprox.results.datasets import read_through
from mpiprox.results.frozen_file import FrozenFile
from mpiprox.results.layout import (
    FORMAT_VERSION,
    RECORD_FIELDS,
    require_unbroken_seal,
)

# What files of every format hold.
_ROOT_ATTRIBUTES = ["experiment", "digests", "run_names", "assumptions"]
_ROOT_ATTRIBUTES += ["package", "kernels", "mpi_library"]
_GROUPS = {"network": ["name", "owner", "sender", "receiver"], "ranks": ["host", "cores"]}
_RUN_DATASETS = ["x", "messages", *(name for name in RECORD_FIELDS if name not in COUNTS)]
_RUN_ATTRIBUTES = [
    *("algorithm", "step", "status", "message", "iterations", "metrics", "user_messages"),
    *(f"seconds_{part}" for part in TIME_PARTS),
    *MPI_COUNTS,
]


def freeze(path: Path, *, verify: bool = False, on_disk: bool = False) -> FrozenFile:
    """Open a result file, or say what is wrong with it. `verify` also tests all checksums."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a result file; a sweep adds its own references")
    if path.is_fifo():
        raise InputError(f"{path} is a pipe; save the result to a file")
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        frozen_file = FrozenFile(path, on_disk=on_disk)
        if verify:
            require_unbroken_seal(frozen_file.reader())
        file = frozen_file.file()
        version = file.attrs.get("format_version")
        is_known = version in range(FORMAT_VERSION + 1)
        if verify and is_known:
            read_through(file)
        lacking = next(_lacking(file), None) if is_known else None
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        if getattr(error, "errno", None) in (errno.EACCES, errno.EMFILE, errno.ESTALE):
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '')}") from None
        raise InputError(f"{path} is damaged, or not an HDF5 file ({error})") from None
    if version is None:
        raise InputError(f"{path} is not a result file of mpiprox")
    if not is_known:
        raise InputError(f"{path} has format {version}, which needs a newer mpiprox")
    if lacking:
        raise InputError(f"{path} is not a whole result file: it lacks {lacking}")
    return frozen_file


def open_result(path: Path, *, verify: bool = False) -> h5py.File:
    """Read the file in place, for a job that holds its lock or expects no other to write it."""
    return freeze(path, verify=verify, on_disk=True).file()


def _lacking(file: h5py.File) -> Iterator[str]:
    """The required attributes and datasets that the file does not have."""
    yield from (f"the attribute {name}" for name in _absent(_ROOT_ATTRIBUTES, file.attrs))
    yield from (f"/{name}" for name in _absent(["runs", *_GROUPS], file))
    for group, names in _GROUPS.items():
        yield from (f"/{group}/{name}" for name in _absent(names, file[group]))
    for run in file["runs"].values():
        yield from (f"{run.name}/{name}" for name in _absent(_RUN_DATASETS, run))
        absent = _absent(_RUN_ATTRIBUTES, run.attrs)
        yield from (f"the attribute {name} of {run.name}" for name in absent)


def _absent(names: list[str], holder: Iterable[str]) -> list[str]:
    present = set(holder)
    return [name for name in names if name not in present]
