"""Excel and OpenDocument workbooks, which are turned into CSV text and read as that."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from mpiprox.common.errors import InputError, unknown
from mpiprox.readers import text
from mpiprox.readers.cells import as_cell
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.parquet import ParquetSheet, is_parquet
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.text import Text, first_bytes
from mpiprox.readers.text_sheet import TextSheet

MOST_WORKBOOK_CELLS = 2**26
#: In a worksheet's XML, a cell with a formula but no value.
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c ([^<>]*)(?<!/)>(?!</)")
_ADDRESS = re.compile(rb'\br="([A-Z]{1,3})(\d+)"')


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
        return TextSheet(Text(path, content=content), options | {"delimiter": ","}, graph=graph)
    if "sheet" in options:
        raise InputError("`sheet` applies only to a workbook")
    return ParquetSheet(path, options, graph) if is_parquet(path) else None


def _chosen_sheet(path: Path, wanted: str | int | None) -> Sequence[Sequence[object]]:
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
    column = b"A"
    row = 1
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
    """A script that writes a formula does not compute it, and its cell would look empty."""
    for name in _worksheets(archive):
        content = archive.read(name)
        if b"</f>" in content and (cell := _UNCOMPUTED.search(content)):
            raise InputError(
                f"the formula in cell {cell[1].decode()} has no saved value; open the workbook in "
                "a spreadsheet program, and save it"
            )


def _as_text(rows: Sequence[Sequence[object]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows([as_cell(value) for value in row] for row in rows)
    return out.getvalue().encode()
