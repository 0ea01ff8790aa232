"""Telling the format of a graph file by its content, and reading it."""

from pathlib import Path

from mpiprox.common.errors import InputError
from mpiprox.readers import array_files, graph_formats
from mpiprox.readers.graph_sheets import graph_from_sheet, trace_from_sheet
from mpiprox.readers.limits import refuse_too_many, require_room
from mpiprox.readers.links import EdgeList, GraphMatrix
from mpiprox.readers.once import once
from mpiprox.readers.options import ArrayOptions, GraphForm, SheetOptions
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.text import Text, reading
from mpiprox.readers.text_sheet import TextSheet
from mpiprox.readers.workbooks import open_binary_sheet


def read_graph(
    path: Path, directed: bool | None, form: GraphForm | None, options: ArrayOptions
) -> EdgeList | GraphMatrix:
    return once(_graph, (EdgeList, GraphMatrix), path, directed, form, options)


def read_trace(path: Path, options: SheetOptions) -> EdgeList:
    """A schedule's links, as rows of (k, sender, receiver)."""
    return once(_trace, (EdgeList,), path, options)


def _graph(
    path: Path, directed: bool | None, form: GraphForm | None, options: ArrayOptions
) -> EdgeList | GraphMatrix:
    with reading(path, "a graph"):
        if array_files.holds_arrays(path):
            return _stored_matrix(path, options.get("array"))
        if sheet := open_binary_sheet(path, options, graph=True):
            refuse_too_many(sheet.estimated_rows())
            return graph_from_sheet(sheet, form, directed)
        text = Text(path, exact=True)
        if read := graph_formats.reader_for(text):
            return read(text)
        return graph_from_sheet(_sheet(text, options), form, directed)


def _trace(path: Path, options: SheetOptions) -> EdgeList:
    with reading(path, "a trace"):
        sheet = open_binary_sheet(path, options, graph=True) or _sheet(
            Text(path, exact=True), options
        )
        return trace_from_sheet(sheet)


def _sheet(text: Text, options: SheetOptions) -> Sheet:
    refuse_too_many(text.count_lines())
    return TextSheet(text, options, graph=True)


def _stored_matrix(path: Path, name: str | None) -> GraphMatrix:
    arrays = array_files.open_arrays(path)
    if name is None:
        square = [
            known
            for known, array in arrays.items()
            if len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1
        ]
        found = ["W"] if "W" in arrays else square or list(arrays)
        if len(found) != 1:
            raise InputError(f"it holds {', '.join(found) or 'nothing'}; `array` names the matrix")
        name = found[0]
    array = array_files.pick(arrays, name)
    if len(array.shape) != 2:
        raise InputError(f"{name} must be a matrix, but has shape {array.shape}")
    refuse_too_many(array.shape[0])
    require_room(16 * array.entries, f"the {array.entries:,} entries of {name}", distributed=False)
    return GraphMatrix(array.numbers(0, array.shape[0]))
