"""Taking what root has read to the other ranks, as JSON and buffers."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.parallel.communicator import Communicator
from mpiprox.readers.once import Broadcaster


class RankBroadcaster(Broadcaster):
    def __init__(self, comm: Communicator) -> None:
        super().__init__()
        self._comm, self.is_root, self.ranks = comm, comm.is_root, comm.size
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
        kind, fields, forms = self._comm.broadcast([type(outcome).__name__, fields, _forms(arrays)])
        arrays = arrays or _empty(forms)
        for array in arrays:
            self._comm.broadcast_array(array)
        if self.is_root:
            return outcome
        make = next(known for known in kinds if known.__name__ == kind)
        return make(**{name: _unpacked(value, arrays) for name, value in fields.items()})

    def send(self, value: Any, rank: int) -> None:
        arrays: list[NDArray[Any]] = []
        self._comm.send_value([_packed(value, arrays), _forms(arrays)], rank)
        for array in arrays:
            self._comm.send(array, rank)
        self._comm.wait()

    def receive(self) -> Any:
        """What root sends."""
        value, forms = self._comm.receive_value(0)
        arrays = _empty(forms)
        for array in arrays:
            self._comm.receive(array, 0)
        self._comm.wait()
        return _unpacked(value, arrays)


def _packed(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """For JSON: each array is moved to `arrays`, and leaves its place there behind."""
    if isinstance(value, np.ndarray):
        arrays.append(np.ascontiguousarray(value))
        return {"array": len(arrays) - 1}
    if hasattr(value, "tocsr"):
        rows = value.tocsr()
        return {"sparse": _packed((rows.data, rows.indices, rows.indptr), arrays), "of": rows.shape}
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

    return scipy.sparse.csr_array(_unpacked(value["sparse"], arrays), shape=tuple(value["of"]))


def _forms(arrays: list[NDArray[Any]]) -> list[Any]:
    return [(array.shape, array.dtype.str) for array in arrays]


def _empty(forms: list[Any]) -> list[NDArray[Any]]:
    return [np.empty(shape, dtype) for shape, dtype in forms]
