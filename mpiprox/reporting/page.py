"""An HTML page that needs no other file. All text is escaped here or by its table."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any

from mpiprox.common.file_names import ROOMY_STEM, fitted
from mpiprox.views.measures import described
from mpiprox.views.table import Table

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
"""
_DOTS_PER_INCH = 220


class Page:
    """`files` collects each figure and table in its other forms, by file name."""

    def __init__(self, title: str) -> None:
        self._title, self._body = title, [f"<h1>{escape(title)}</h1>"]
        self._defined: set[str] = set()
        self.files: dict[str, bytes] = {}

    def heading(self, text: str, level: int = 2) -> None:
        self._body.append(f"<h{level}>{escape(text)}</h{level}>")

    def paragraph(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def items(self, texts: list[str]) -> None:
        self._body.append("<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>")

    def listing(self, text: str) -> None:
        self._body.append(f"<pre>{escape(text)}</pre>")

    def define(self, measures: Iterable[str]) -> None:
        """Those of the measures that the page has not yet defined."""
        new = [described(name) for name in measures if name not in self._defined]
        self._defined.update(measures)
        entries = (f"<dt>{escape(m.label)}</dt><dd>{escape(m.definition)}</dd>" for m in new)
        if new:
            self._body.append(f"<dl>{''.join(entries)}</dl>")

    def figures(self, figures: dict[str, Any], caption: str, *, as_png: bool = True) -> None:
        """Side by side where there is room. Each is also kept as a PDF under its name."""
        images = []
        for name, figure in figures.items():
            self.keep(name, figure, "pdf")
            png = self.keep(name, figure, "png") if as_png else _rendered(figure, "png")
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            images.append(f'<img src="{source}" alt="{escape(name)}">')
        words = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
        self._body.append(f'<figure><div class="panels">{"".join(images)}</div>{words}</figure>')

    def keep(self, name: str, figure: Any, form: str) -> bytes:
        """As a file beside the page."""
        return self._attach(name, form, _rendered(figure, form))

    def table(self, table: Table, prefix: str = "", *, is_prose: bool = False) -> None:
        self._attach(prefix + table.name, "csv", table.csv().encode(errors="replace"))
        self._attach(prefix + table.name, "tex", table.latex().encode(errors="replace"))
        kind = "table prose" if is_prose else "table"
        # Outside the part that scrolls, so that a narrow screen shows all of it.
        self._body.append(f'<p class="caption">{escape(table.title)}</p>')
        self._body.append(f'<div class="{kind}">{table.html()}</div>')

    def _attach(self, name: str, ending: str, content: bytes) -> bytes:
        stem = fitted(re.sub(r"[^\w-]+", "_", name).strip("_")[:150], ROOMY_STEM)
        file, repeat = f"{stem}.{ending}", 1
        while file in self.files:
            repeat += 1
            file = f"{stem}-{repeat}.{ending}"
        self.files[file] = content
        return content

    def html(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head><body>\n"
            + "\n".join(self._body)
            + "\n</body></html>\n"
        )


def _rendered(figure: Any, form: str) -> bytes:
    figure.savefig(saved := io.BytesIO(), format=form, dpi=_DOTS_PER_INCH)
    # Laying a figure out takes most of the time, and once is enough.
    figure.set_layout_engine("none")
    return saved.getvalue()
