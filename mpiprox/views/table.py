"""A table, and its forms as text, HTML, CSV and LaTeX. Text in it stays text in all of them."""

import csv
import io
import math
import re
from dataclasses import dataclass
from html import escape

Cell = str | int | float | None
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    "Σ": r"$\Sigma$",
    "α": r"$\alpha$",
}
_LATEX |= {
    "∪": r"$\cup$",
    "∩": r"$\cap$",
    "∞": r"$\infty$",
    "²": "$^2$",
    "≤": r"$\le$",
    "→": r"$\to$",
}
_LATEX |= {"γ": r"$\gamma$", "‖": r"$\|$", "−": "$-$", "“": "``", "”": "''"}


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[str]
    rows: list[list[Cell]]

    def shown(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        """For each column, whether it holds no text."""
        columns = zip(*self.rows, strict=True)
        return [not any(isinstance(cell, str) for cell in column) for column in columns]

    def text(self) -> str:
        lines = [self.columns, *self.shown()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = [">" if numeric else "<" for numeric in self.numeric()]
        body = [
            "  ".join(
                f"{c:{side}{width}}" for c, side, width in zip(line, sides, widths, strict=True)
            )
            for line in lines
        ]
        return "\n".join([self.title, *(line.rstrip() for line in body)])

    def html(self) -> str:
        classes = [' class="number"' if numeric else "" for numeric in self.numeric()]

        def row(tag: str, cells: list[str]) -> str:
            pairs = zip(classes, cells, strict=True)
            return "".join(f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in pairs)

        rows = [row("th", self.columns), *(row("td", cells) for cells in self.shown())]
        return "<table>" + "\n".join(f"<tr>{cells}</tr>" for cells in rows) + "</table>"

    def csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(_csv_cell, self.columns))
        writer.writerows(map(_csv_cell, row) for row in self.rows)
        return out.getvalue()

    def latex(self) -> str:
        sides = "".join("r" if numeric else "l" for numeric in self.numeric())
        head, *body = (
            " & ".join(map(_latex, row)) + r" \\" for row in [self.columns, *self.shown()]
        )
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{sides}}}",
                r"\hline",
                head,
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
                "",
            ]
        )


def _shown(cell: Cell) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _csv_cell(cell: Cell) -> Cell:
    """A spreadsheet would run text that begins like a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return None
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char) or re.sub(r"([&%$#_{}])", r"\\\1", char) for char in text)
