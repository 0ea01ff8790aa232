"""An HTML page that needs no other file. All text is escaped here or by its table."""

import base64
import io
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING

from mpiprox.common.file_names import ROOMY_STEM, fitted
from mpiprox.engine.progress import Progress
from mpiprox.views.measures import MEASURES, described
from mpiprox.views.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Makes a figure. A page calls these last and one by one, so that it can show its progress.
Drawing = Callable[[], "Figure"]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1140px; margin: 2em auto; padding: 0 1em; }
h1, h2, h3, p, li, dd, figcaption { overflow-wrap: anywhere; }
h1 { font-size: 1.6em; line-height: 1.2; }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; }
h3 { margin: 1.2em 0 .2em; font-size: 1.05em; }
p, ul, dl, figcaption { max-width: 50em; }
ul { padding-left: 1.2em; }
dt { font-weight: 600; }
dd { margin: 0 0 .4em; }
figure { margin: 1em 0; }
.panels { display: grid; gap: .8em; align-items: start;
          grid-template-columns: repeat(auto-fill, minmax(min(100%, 340px), 1fr)); }
.panels img { width: 100%; max-width: 460px; }
figcaption, .caption { color: #4a4a4a; }
.caption { margin: 1em 0 .2em; }
.table { overflow-x: auto; margin-bottom: 1em; /* A shadow shows that there is more to the right. */
         background: linear-gradient(to left, #fff 50%, #fff0) right / 40px 100% no-repeat local,
                     linear-gradient(to left, #0004, #0000) right / 14px 100% no-repeat; }
table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums; }
th, td { padding: .15em .6em; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e4e4e4; }
th { vertical-align: bottom; }
td { white-space: nowrap; }
.prose td { white-space: normal; }
.number { text-align: right; }
pre { background: #f5f5f5; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere; }
@media (max-width: 600px) { /* A row's keys share one narrow cell, to leave room for numbers. */
  th, td { padding: .15em .4em; }
  tr { border-bottom: 1px solid #e4e4e4; }
  .key { display: block; width: 7.5em; border: 0; white-space: normal; overflow-wrap: anywhere; }
}
"""
_DOTS_PER_INCH = 220


@dataclass
class _PendingFigure:
    """A figure that has its place, but is not drawn yet."""

    name: str
    draw: Drawing
    #: The file formats in which it lies beside the page.
    formats: tuple[str, ...]
    #: Its place in the page's body; None if the page does not show it.
    place: int | None


class Page:
    """A report as it is put together, from top to bottom.

    It defines each term only once. `files` draws the figures, and gives the page together with
    each figure and table as a file of its own.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._body = [f"<h1>{escape(title)}</h1>"]
        self._said: set[str] = set()
        self._figures: list[_PendingFigure] = []
        self._files: dict[str, bytes] = {}

    def heading(self, text: str, level: int = 2) -> None:
        self._body.append(f"<h{level}>{escape(text)}</h{level}>")

    def paragraph(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def explain(self, text: str) -> None:
        """A paragraph, unless the page has it already."""
        if text not in self._said:
            self._said.add(text)
            self.paragraph(text)

    def items(self, texts: list[str]) -> None:
        if texts:
            self._body.append(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>")

    def listing(self, text: str) -> None:
        self._body.append(f"<pre>{escape(text)}</pre>")

    def define(self, measures: Iterable[str]) -> None:
        self.legend({about.label: about.definition for about in map(described, measures)})

    def legend(self, meanings: Mapping[str, str]) -> None:
        """Those of the terms that the page has not yet defined."""
        caveats = {about.label: about.caveat for about in MEASURES.values()}
        entries = []
        for term, meaning in meanings.items():
            if term not in self._said:
                self._said.add(term)
                text = f"{meaning[0].upper()}{meaning[1:]}. {caveats.get(term, '')}".rstrip()
                entries.append(f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>")
        if entries:
            self._body.append(f"<dl>{''.join(entries)}</dl>")

    def figures(self, drawings: Mapping[str, Drawing], caption: str, as_png: bool = True) -> None:
        """Side by side where there is room. Each is also kept as a PDF under its name."""
        formats = ("pdf", "png") if as_png else ("pdf",)
        self._body.append('<figure><div class="panels">')
        for name, draw in drawings.items():
            self._figures.append(_PendingFigure(name, draw, formats, place=len(self._body)))
            self._body.append("")
        words = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
        self._body.append(f"</div>{words}</figure>")

    def keep(self, name: str, draw: Drawing) -> None:
        """A figure that only lies beside the page."""
        self._figures.append(_PendingFigure(name, draw, ("pdf", "png"), place=None))

    def table(
        self, table: Table, prefix: str = "", *, is_prose: bool = False, most_rows: int = 0
    ) -> None:
        """Its files have all rows, even if the page shows only the first `most_rows`."""
        self._attach(prefix + table.name, "csv", table.csv().encode(errors="replace"))
        self._attach(prefix + table.name, "tex", table.latex().encode(errors="replace"))
        if 0 < most_rows < len(table.rows):
            cut = f"The first {most_rows} of {len(table.rows):,} rows; the CSV file has them all."
            table = replace(table, title=f"{table.title} {cut}", rows=table.rows[:most_rows])
        kind = "table prose" if is_prose else "table"
        # Outside the part that scrolls, so that a narrow screen shows all of it.
        self._body.append(f'<p class="caption">{escape(table.title)}</p>')
        self._body.append(f'<div class="{kind}">{table.html()}</div>')

    def files(self, progress: Progress) -> dict[str, bytes]:
        """Everything to be written, by file name. Call it once, when the page is complete."""
        for done, figure in enumerate(self._figures):
            progress.count("drawing figures", done, len(self._figures))
            self._draw(figure)
        return self._files | {"index.html": self._html().encode(errors="replace")}

    def _draw(self, pending: _PendingFigure) -> None:
        figure = pending.draw()
        rendered = {ending: _rendered(figure, ending) for ending in ("pdf", "png")}
        for ending in pending.formats:
            self._attach(pending.name, ending, rendered[ending])
        if pending.place is not None:
            source = f"data:image/png;base64,{base64.b64encode(rendered['png']).decode()}"
            self._body[pending.place] = f'<img src="{source}" alt="{escape(pending.name)}">'

    def _attach(self, name: str, ending: str, content: bytes) -> None:
        stem = fitted(re.sub(r"[^\w-]+", "_", name).strip("_")[:150], ROOMY_STEM)
        file = f"{stem}.{ending}"
        repeat = 1
        while file in self._files:
            repeat += 1
            file = f"{stem}-{repeat}.{ending}"
        self._files[file] = content

    def _html(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head><body>\n"
            + "\n".join(self._body)
            + "\n</body></html>\n"
        )


def _rendered(figure: "Figure", ending: str) -> bytes:
    figure.savefig(saved := io.BytesIO(), format=ending, dpi=_DOTS_PER_INCH)
    # Laying a figure out takes most of the time, and once is enough.
    figure.set_layout_engine("none")
    return saved.getvalue()
