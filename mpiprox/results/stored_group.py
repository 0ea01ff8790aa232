"""A group of a result file, read as a Python object."""

from typing import Any

import h5py
import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.results.datasets import read_numbers
from mpiprox.results.frozen_file import FrozenFile


class StoredGroup:
    """A group of the file. Its datasets and attributes appear as attributes; arrays are read when
    they are asked for, from the file as it was when it was loaded."""

    def __init__(self, frozen_file: FrozenFile, place: str) -> None:
        self.frozen_file = frozen_file
        self._place = place

    @property
    def group(self) -> h5py.Group:
        return self.frozen_file.group(self._place)

    def __getattr__(self, name: str) -> Any:
        if name in ("group", "frozen_file") or name.startswith("_"):
            raise AttributeError(name)
        try:
            return self._read(name)
        except OSError as error:
            raise InputError(f"cannot read {name} from {self.frozen_file.path}: {error}") from None

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.group.attrs, *self.group})

    def _read(self, name: str) -> Any:
        group = self.group
        if (numbers := read_numbers(group, name)) is not None:
            return numbers
        if name in group.attrs:
            value = group.attrs[name]
            return value.item() if isinstance(value, np.generic) else value
        if name not in group:
            raise AttributeError(f"{group.name} holds no {name!r}")
        dataset = group[name]
        return dataset.asstr()[()] if dataset.dtype.kind == "S" else dataset[()]
