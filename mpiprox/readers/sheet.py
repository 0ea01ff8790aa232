"""A file as rows of cells, whatever its format."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import Body, Row, column_of, commonest_width, mostly_numeric
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.splitting import split, without_empty_end
from mpiprox.readers.text import Line, suffix

if TYPE_CHECKING:
    import pyarrow

#: How many of a file's first rows are looked at to decide how it is written.
PREVIEW_ROWS = 200
#: Consecutive rows as a kind of sheet holds them before they are parsed.
BlockT = TypeVar("BlockT")


class Sheet(ABC, Generic[BlockT]):
    """Rows of cells from delimited text, a workbook or a Parquet file.

    It knows how the cells are written, but not what they mean: `find_structure` tells the header
    and the row labels from the data. Only the preview is held, and each pass over the rows reads
    the file again. A row is known by its line in the file, counted from 1, which messages give.
    """

    def __init__(self, path: Path, options: SheetOptions, graph: bool) -> None:
        self.path = path
        self.options = options
        #: Whether the file is a graph's, whose cells may be what NetworkX writes, such as (0, 1).
        self.is_graph = graph
        self.delimiter = ","
        #: The first rows, without those that start with # or %.
        self.preview: list[Row] = []
        #: The lines above the first row that start with # or %. One may yet be a header, or data.
        self.comments_above: list[Line] = []
        #: The first cell of each line that was skipped as a comment or a title, with its line.
        self.skipped: dict[str, int] = {}
        #: The usual number of cells in a row.
        self.width = 0
        #: For each column, whether it mostly holds numbers.
        self.is_numeric: list[bool] = []

    def _set_preview(self, rows: list[Row]) -> None:
        """The columns are judged by the lower half, which lies below any title or header."""
        self.preview = rows
        body: Body = [cells for _, cells in rows[len(rows) // 2 :]]
        self.width = commonest_width(body)
        self.is_numeric = [mostly_numeric(column_of(body, c)) for c in range(self.width)]

    def cells(self, text: str) -> list[str]:
        return without_empty_end(split(text, self.delimiter, graph=self.is_graph))

    def has_ending(self, *endings: str) -> bool:
        return suffix(self.path) in endings

    @abstractmethod
    def rows(self, first_line: int = 1) -> Iterator[Row]:
        """The rows from a line on, without comments, blank lines and empty cells at the end."""

    @abstractmethod
    def blocks(self, first_line: int) -> Iterator[BlockT]:
        """The same rows in blocks, for `rows_in` and `parse`."""

    @abstractmethod
    def rows_in(self, block: BlockT) -> Iterator[Row]:
        """A block's rows, cell by cell."""

    @abstractmethod
    def parse(
        self, block: BlockT, width: int, types: dict[int, str], decimal: str, allow_missing: bool
    ) -> pyarrow.Table | None:
        """The fast way to read a block: the columns in `types`, each with that Arrow type.

        None if the outcome might differ from that of `rows_in`, which must then be used. Unless
        `allow_missing`, a missing value may give None too.
        """

    @abstractmethod
    def has_blank_rows(self, block: BlockT) -> bool:
        """Whether it has rows of empty cells, which `rows_in` skips but `parse` keeps."""

    @abstractmethod
    def decimal_mark(self, first_line: int, columns: list[int]) -> str:
        """The decimal mark of the numbers in those columns."""

    @abstractmethod
    def quotes_first_cells(self) -> bool:
        """Whether the first cell is the only number in quotes, which is how R writes row labels."""

    @abstractmethod
    def estimated_rows(self) -> float:
        """About how many rows there are, without reading them."""

    @abstractmethod
    def is_small(self) -> bool:
        """Whether reading cell by cell is quicker than importing Arrow."""


def ambiguous_row(line: int, readings: str, option: str) -> InputError:
    """The error for a row with two plausible readings, which names the option that decides."""
    return InputError(f"row {line} could be {readings}; set {option} = true or {option} = false")
