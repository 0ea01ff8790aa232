"""One array from a file of any format, as an argument of an operator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers import array_files, header_rules
from mpiprox.readers.once import once
from mpiprox.readers.options import ArrayOptions, SheetOptions
from mpiprox.readers.stored_array import StoredArray
from mpiprox.readers.structure import find_structure
from mpiprox.readers.table import TableReader
from mpiprox.readers.text import Text, reading
from mpiprox.readers.text_sheet import TextSheet
from mpiprox.readers.workbooks import open_binary_sheet


@dataclass(frozen=True)
class _Numbers:
    """What root found in the file, as a dataclass so that `once` can broadcast it."""

    #: None if the file holds named arrays, of which each rank reads the rows that it needs.
    values: Floats | None


def open_array(file: Path, **options: Unpack[ArrayOptions]) -> StoredArray:
    """Root reads a sheet and sends all of it, but every rank opens a file of arrays."""
    values = once(_read_table, (_Numbers,), file, options).values
    if values is not None:
        return StoredArray(file, file.stem, values.shape, values.__getitem__)
    with reading(file):
        arrays = array_files.open_arrays(file)
        only = next(iter(arrays)) if len(arrays) == 1 else ""
        if not (name := options.get("array") or only):
            raise InputError(f"say which `array` is meant: {', '.join(arrays)}")
        array = array_files.pick(arrays, name)
    return array.as_vector() if file.suffix.lower() == ".mat" else array


def _read_table(path: Path, options: SheetOptions) -> _Numbers:
    with reading(path):
        if array_files.holds_arrays(path):
            return _Numbers(None)
        sheet = open_binary_sheet(path, options) or TextSheet(Text(path), options)
        matrix = TableReader(sheet, find_structure(sheet, header_rules.for_table(sheet))).matrix()
    return _Numbers(np.squeeze(matrix, axis=1) if matrix.shape[1] == 1 else matrix)
