"""Excel and OpenDocument workbooks and Parquet files, as sheets like any other."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpiprox.common.errors import InputError, unknown
from mpiprox.readers import text
from mpiprox.readers.cells import Row
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.sheet import SAMPLE_ROWS, Sheet
from mpiprox.readers.splitting import without_empty_end
from mpiprox.readers.text import Text, first_bytes

MOST_WORKBOOK_CELLS = 2**26
_CELLS_IN_A_BLOCK = 2**20
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c ([^<>]*)(?<!/)>(?!</)")
_ADDRESS = re.compile(rb'\br="([A-Z]{1,3})(\d+)"')


def is_parquet(path: Path) -> bool:
    return first_bytes(path, 5) == b"PAR1\x15"


def is_workbook(path: Path) -> bool:
    magic = first_bytes(path, 4)
    if magic == b"PK\3\4" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(re.match(r"xl/|content\.xml$", name) for name in archive.namelist())
    return magic == b"\xd0\xcf\x11\xe0"


def open_binary_sheet(path: Path, options: SheetOptions, *, graph: bool = False) -> Sheet | None:
    """None if the file is neither a workbook nor Parquet."""
    if is_workbook(path):
        content = _as_text(_chosen_sheet(path, options.get("sheet")))
        return Sheet(Text(path, content=content), options | {"delimiter": ","}, graph=graph)
    if "sheet" in options:
        raise InputError("`sheet` applies only to a workbook")
    return _ParquetSheet(path, options, graph) if is_parquet(path) else None


def _chosen_sheet(path: Path, wanted: str | int | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _refuse_if_too_large(archive)
            _refuse_formulas_without_values(archive)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if wanted is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height]
        if len(filled) > 1:
            raise InputError(f"it has the sheets {', '.join(filled)}; `sheet` chooses one")
        wanted = (filled or names)[0]
    elif str(wanted) not in names:
        if not (isinstance(wanted, int) and 1 <= wanted <= len(names)):
            raise unknown("sheet", str(wanted), names)
        wanted = names[wanted - 1]
    sheet = book.get_sheet_by_name(str(wanted))
    # Empty rows above are kept, so that messages give the workbook's own row numbers.
    empty_rows = sheet.start[0] if sheet.start else 0
    return [[]] * empty_rows + sheet.to_python()


def _worksheets(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if name.startswith("xl/worksheets/")]


def _refuse_if_too_large(archive: zipfile.ZipFile) -> None:
    """The library holds the whole rectangle of a sheet, however few cells are filled."""
    if sum(member.file_size for member in archive.infolist()) > text.LARGEST_TEXT_FILE:
        raise InputError(f"it unpacks to over {text.LARGEST_TEXT_FILE >> 30} GiB; use Parquet")
    for name in _worksheets(archive):
        stated = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d+)"', archive.open(name).read(4096))
        if not stated or _cells_up_to(stated[1], int(stated[2])) <= MOST_WORKBOOK_CELLS:
            continue
        # The stated size includes cells that only have a colour or a border.
        column, row = _filled_corner(archive.read(name))
        if _cells_up_to(column, row) > MOST_WORKBOOK_CELLS:
            raise InputError(
                f"a sheet reaches to cell {column.decode()}{row}, past the limit of "
                f"{MOST_WORKBOOK_CELLS:,} cells; delete what is outside the table"
            )


def _filled_corner(worksheet: bytes) -> tuple[bytes, int]:
    """The last column and the last row that hold a value."""
    column, row = b"A", 1
    for cell in _FILLED_CELL.finditer(worksheet):
        if address := _ADDRESS.search(cell[1]):
            column = max(column, address[1], key=lambda letters: (len(letters), letters))
            row = max(row, int(address[2]))
    return column, row


def _cells_up_to(column: bytes, row: int) -> int:
    columns = 0
    for letter in column:
        columns = 26 * columns + letter - ord("A") + 1
    return columns * row


def _refuse_formulas_without_values(archive: zipfile.ZipFile) -> None:
    """Scripts write such cells, which would look empty."""
    for name in _worksheets(archive):
        content = archive.read(name)
        if b"</f>" in content and (cell := _UNCOMPUTED.search(content)):
            raise InputError(
                f"the formula in cell {cell[1].decode()} has no saved value; open the workbook in "
                "a spreadsheet program, and save it"
            )


def _as_text(rows: list[list[Any]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows([_spelt(value) for value in row] for row in rows)
    return out.getvalue().encode()


def _spelt(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).splitlines())


class _ParquetSheet(Sheet):
    """Row 1 is the columns' names. The index that pandas stores is left out."""

    def __init__(self, path: Path, options: SheetOptions, graph: bool) -> None:
        from pyarrow import parquet

        self._file = parquet.ParquetFile(path)
        schema = self._file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._names = [name for name in schema.names if name not in index]
        self.path, self.options, self.graph = path, options | {"header": True}, graph
        self.delimiter, self.above, self.left_out = ",", [], {}
        first = next(self._file.iter_batches(SAMPLE_ROWS, columns=self._names), None)
        if first is None or not self._names:
            raise InputError("the file holds no rows")
        self.head = [(1, self._names), *self.rows_of((2, first))]
        self.describe([cells for _, cells in self.head])
        self.width = len(self._names)
        if graph and len(index) == 1 and index[0] in schema.names:
            self._refuse_rows_in_another_order(index[0])

    def _refuse_rows_in_another_order(self, index: str) -> None:
        """Without its index, a matrix is taken to list its rows like its columns."""
        if self.estimated_rows() == self.width:
            labels = [_spelt(label) for label in self._file.read([index])[0].to_pylist()]
            if labels != self._names and sorted(labels) == sorted(self._names):
                raise InputError("its rows and its columns list the nodes in different orders")

    def blocks(self, first_line: int) -> Iterator[Any]:
        line, size = 2, max(1, _CELLS_IN_A_BLOCK // len(self._names))
        for batch in self._file.iter_batches(size, columns=self._names, use_threads=False):
            yield line, batch
            line += len(batch)

    def rows_of(self, block: Any) -> Iterator[Row]:
        first, batch = block
        columns = [[_spelt(value).strip() for value in column.to_pylist()] for column in batch]
        for line, cells in enumerate(zip(*columns, strict=True), first):
            yield line, without_empty_end(list(cells)) or [""]

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        if first_line == 1:
            yield self.head[0]
        for block in self.blocks(first_line):
            yield from self.rows_of(block)

    def quotes_first_cells(self) -> bool:
        return False

    def estimated_rows(self) -> float:
        return self._file.metadata.num_rows

    def is_small(self) -> bool:
        return False

    def parse(self, block: Any, width: int, types: dict[int, str], decimal: str, gaps: bool) -> Any:
        import pyarrow

        columns = {}
        for place, kind in types.items():
            column, tests = block[1].column(place), pyarrow.types
            if kind == "string" and (
                tests.is_floating(column.type) or tests.is_boolean(column.type)
            ):
                column = pyarrow.array([_spelt(value) for value in column.to_pylist()])
            try:
                columns[str(place)] = column.cast(kind)
            except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError):
                return None
        return pyarrow.table(columns)

    def has_blank_rows(self, block: Any) -> bool:
        return False

    def decimal_mark(self, first_line: int, columns: list[int]) -> str:
        return self.options.get("decimal", ".")
