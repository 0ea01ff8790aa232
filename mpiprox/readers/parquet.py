"""Parquet files, as sheets like any other."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import Row, as_cell
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.sheet import PREVIEW_ROWS, Sheet
from mpiprox.readers.splitting import without_empty_end
from mpiprox.readers.text import first_bytes

if TYPE_CHECKING:
    import pyarrow

_CELLS_IN_A_BLOCK = 2**20
#: The line of a first row, and the rows from there.
_Block = tuple[int, "pyarrow.RecordBatch"]


def is_parquet(path: Path) -> bool:
    return first_bytes(path, 5) == b"PAR1\x15"


class ParquetSheet(Sheet[_Block]):
    """Row 1 is the columns' names. The index that pandas stores is left out."""

    def __init__(self, path: Path, options: SheetOptions, graph: bool) -> None:
        from pyarrow import parquet

        super().__init__(path, options | {"header": True}, graph)
        self._file = parquet.ParquetFile(path)
        schema = self._file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._names = [name for name in schema.names if name not in index]
        first = next(self._file.iter_batches(PREVIEW_ROWS, columns=self._names), None)
        if first is None or not self._names:
            raise InputError("the file holds no rows")
        self._set_preview([(1, self._names), *self.rows_in((2, first))])
        self.width = len(self._names)
        if graph and len(index) == 1 and index[0] in schema.names:
            self._refuse_rows_in_another_order(index[0])

    def _refuse_rows_in_another_order(self, index: str) -> None:
        """The index is left out, so a matrix must list its rows in the order of its columns."""
        if self.estimated_rows() == self.width:
            labels = [as_cell(label) for label in self._file.read([index])[0].to_pylist()]
            if labels != self._names and sorted(labels) == sorted(self._names):
                raise InputError("its rows and its columns list the nodes in different orders")

    def blocks(self, first_line: int) -> Iterator[_Block]:
        line = 2
        size = max(1, _CELLS_IN_A_BLOCK // len(self._names))
        for batch in self._file.iter_batches(size, columns=self._names, use_threads=False):
            yield line, batch
            line += len(batch)

    def rows_in(self, block: _Block) -> Iterator[Row]:
        first, batch = block
        columns = [[as_cell(value).strip() for value in column.to_pylist()] for column in batch]
        for line, cells in enumerate(zip(*columns, strict=True), first):
            yield line, without_empty_end(list(cells)) or [""]

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        if first_line == 1:
            yield self.preview[0]
        for block in self.blocks(first_line):
            yield from self.rows_in(block)

    def quotes_first_cells(self) -> bool:
        return False

    def estimated_rows(self) -> float:
        return self._file.metadata.num_rows

    def is_small(self) -> bool:
        return False

    def parse(
        self, block: _Block, width: int, types: dict[int, str], decimal: str, allow_missing: bool
    ) -> pyarrow.Table | None:
        import pyarrow

        columns = {}
        for index, kind in types.items():
            column = block[1].column(index)
            is_float = pyarrow.types.is_floating(column.type)
            if kind == "string" and (is_float or pyarrow.types.is_boolean(column.type)):
                # Arrow would spell these otherwise than `rows_in` does.
                column = pyarrow.array([as_cell(value) for value in column.to_pylist()])
            try:
                columns[str(index)] = column.cast(kind)
            except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError):
                return None
        return pyarrow.table(columns)

    def has_blank_rows(self, block: _Block) -> bool:
        return False

    def decimal_mark(self, first_line: int, columns: list[int]) -> str:
        return self.options.get("decimal", ".")
