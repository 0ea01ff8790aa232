"""A table as text, HTML, CSV and LaTeX. Text in it stays text in all of them."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape

Cell = str | int | float | None
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    "Σ": r"$\Sigma$",
    "α": r"$\alpha$",
    "γ": r"$\gamma$",
    "∪": r"$\cup$",
    "∩": r"$\cap$",
    "∞": r"$\infty$",
    "²": "$^2$",
    "≤": r"$\le$",
    "→": r"$\to$",
    "‖": r"$\|$",
    "−": "$-$",
    "“": "``",
    "”": "''",
}


@dataclass(frozen=True)
class Column:
    """How people see a column. Scripts rely on its `name`, so only its heading may be reworded."""

    name: str
    #: The name stands in for an empty one.
    heading: str = ""
    #: What a legend says of it, if the heading does not say it all.
    meaning: str = ""
    #: Writes its numbers, if six digits will not do.
    show: Callable[[float], str] | None = None
    #: Whether it is among the first columns, which say whose row it is.
    is_key: bool = False


@dataclass(frozen=True)
class Table:
    """The CSV file has all of `columns` and `rows`, with every digit. Text, HTML and LaTeX are for
    people, and follow the `layout` if there is one."""

    #: The stem of its files.
    name: str
    title: str
    columns: list[str]
    rows: list[list[Cell]]
    layout: Sequence[Column] = ()

    def cells(self, name: str) -> list[Cell]:
        place = self.columns.index(name)
        return [row[place] for row in self.rows]

    def shown_columns(self) -> Sequence[Column]:
        return self.layout or [Column(name) for name in self.columns]

    def only(self, is_wanted: Callable[[Column], bool]) -> "Table":
        return dataclasses.replace(self, layout=list(filter(is_wanted, self.shown_columns())))

    def legend(self) -> dict[str, str]:
        return {column.heading: column.meaning for column in self.layout if column.meaning}

    def _lines(self) -> list[Sequence[str]]:
        """The headings, and then each row."""
        columns = [
            [column.heading or column.name, *(_shown(c, column) for c in self.cells(column.name))]
            for column in self.shown_columns()
        ]
        return list(zip(*columns, strict=True))

    def _are_numeric(self) -> list[bool]:
        return [
            not any(isinstance(cell, str) for cell in self.cells(column.name))
            for column in self.shown_columns()
        ]

    def text(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligners = [str.rjust if numeric else str.ljust for numeric in self._are_numeric()]
        body = []
        for line in lines:
            cells = zip(aligners, line, widths, strict=True)
            body.append("  ".join(align(text, width) for align, text, width in cells).rstrip())
        return "\n".join([self.title, *body])

    def html(self) -> str:
        classes = [
            ' class="key"' if column.is_key else ' class="number"' if numeric else ""
            for column, numeric in zip(self.shown_columns(), self._are_numeric(), strict=True)
        ]
        rows: list[str] = []
        for line in self._lines():
            tag = "td" if rows else "th"
            pairs = zip(classes, line, strict=True)
            rows.append("".join(f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in pairs))
        return "<table>" + "\n".join(f"<tr>{cells}</tr>" for cells in rows) + "</table>"

    def csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(_csv_cell, self.columns))
        writer.writerows(map(_csv_cell, row) for row in self.rows)
        return out.getvalue()

    def latex(self) -> str:
        sides = "".join("r" if numeric else "l" for numeric in self._are_numeric())
        rows = [" & ".join(map(_latex, line)) + r" \\" for line in self._lines()]
        lines = [r"\hline", *rows[:1], r"\hline", *rows[1:], r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{sides}}}", *lines, r"\end{tabular}", ""])


def table_of(
    name: str, title: str, rows: Iterable[dict[str, Cell]], layout: Iterable[Column] = ()
) -> Table:
    """Its columns are those that any row has."""
    rows = list(rows)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    columns.sort(key=lambda column: column == "file")
    cells = [[row.get(column) for column in columns] for row in rows]
    return Table(name, title, columns, cells, [own for own in layout if own.name in columns])


def three_digits(number: float) -> str:
    return f"{number:.3g}"


def as_seconds(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def as_bits(bits: float) -> str:
    return _with_prefix(bits, "bit")


def as_bytes(size: float) -> str:
    return _with_prefix(size, "B")


def _with_prefix(size: float, unit: str) -> str:
    for prefix in "", "k", "M", "G", "T":
        if size < 999.5:
            return f"{size:.3g} {prefix}{unit}"
        size /= 1000
    return f"{size:.3g} P{unit}"


def _shown(cell: Cell, column: Column) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or math.isnan(cell):
        return "–"
    if column.show:
        return column.show(cell)
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _csv_cell(cell: Cell) -> Cell:
    """A spreadsheet would run text that begins like a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return None
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char) or re.sub(r"([&%$#_{}])", r"\\\1", char) for char in text)
