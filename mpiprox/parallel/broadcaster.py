"""Taking what root has read to the other ranks, as JSON and buffers."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.parallel.communicator import Communicator
from mpiprox.readers.once import Broadcaster

#: An array's shape and dtype.
_Header = tuple[tuple[int, ...], str]


class RankBroadcaster(Broadcaster):
    """Sends what a reader returns without pickling: first JSON, then each array as a buffer."""

    def __init__(self, comm: Communicator) -> None:
        super().__init__()
        self._comm = comm
        self.is_root = comm.is_root
        self.ranks = comm.size
        self.ranks_here = comm.ranks_here

    def broadcast(self, outcome: Any, kinds: tuple[type, ...]) -> Any:
        if self.ranks == 1:
            return outcome
        arrays: list[NDArray[Any]] = []
        fields = {}
        if self.is_root:
            shared = [
                f.name for f in dataclasses.fields(outcome) if not f.metadata.get("root_only")
            ]
            fields = {name: _packed(getattr(outcome, name), arrays) for name in shared}
        described = [type(outcome).__name__, fields, _headers(arrays)]
        kind, fields, headers = self._comm.broadcast(described)
        arrays = arrays or _empty(headers)
        for array in arrays:
            self._comm.broadcast_array(array)
        if self.is_root:
            return outcome
        make = next(known for known in kinds if known.__name__ == kind)
        return make(**{name: _unpacked(value, arrays) for name, value in fields.items()})

    def send(self, value: object, rank: int) -> None:
        """From root to one rank: arrays, sparse matrices, plain values, or tuples of those."""
        arrays: list[NDArray[Any]] = []
        self._comm.send_value([_packed(value, arrays), _headers(arrays)], rank)
        for array in arrays:
            self._comm.send(array, rank)
        self._comm.wait()

    def receive(self) -> Any:
        """What root sends."""
        value, headers = self._comm.receive_value(0)
        arrays = _empty(headers)
        for array in arrays:
            self._comm.receive(array, 0)
        self._comm.wait()
        return _unpacked(value, arrays)


def _packed(value: object, arrays: list[NDArray[Any]]) -> object:
    """The value for JSON. Each array in it is appended to `arrays`, and replaced by its index."""
    if isinstance(value, np.ndarray):
        arrays.append(np.ascontiguousarray(value))
        return {"array": len(arrays) - 1}
    if hasattr(value, "tocsr"):
        csr = value.tocsr()
        return {"sparse": _packed((csr.data, csr.indices, csr.indptr), arrays), "shape": csr.shape}
    if isinstance(value, tuple):
        return [_packed(item, arrays) for item in value]
    return value


def _unpacked(value: Any, arrays: list[NDArray[Any]]) -> Any:
    if isinstance(value, list):
        return tuple(_unpacked(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    import scipy.sparse

    return scipy.sparse.csr_array(_unpacked(value["sparse"], arrays), shape=tuple(value["shape"]))


def _headers(arrays: list[NDArray[Any]]) -> list[_Header]:
    return [(array.shape, array.dtype.str) for array in arrays]


def _empty(headers: list[_Header]) -> list[NDArray[Any]]:
    return [np.empty(shape, dtype) for shape, dtype in headers]
