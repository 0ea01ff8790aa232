"""An HTML page that needs no other file. All text is escaped here."""

import base64
import io
import re
from html import escape
from typing import Any

from mpiprox.analysis.tables import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1080px; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; }
img { max-width: 100%; }
figure { margin: 1em 0; }
figcaption, caption { color: #555; text-align: left; }
.table { overflow-x: auto; margin: 1em 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15em .7em; text-align: left; border-bottom: 1px solid #e4e4e4; }
td:first-child { white-space: nowrap; }
.number { text-align: right; }
td.number { white-space: nowrap; }
pre { background: #f5f5f5; padding: .8em; overflow-x: auto; }
"""


class Page:
    """`files` collects each figure and table in its other forms, by file name."""

    def __init__(self, title: str) -> None:
        self._title, self._body = title, [f"<h1>{escape(title)}</h1>"]
        self.files: dict[str, bytes] = {}

    def heading(self, text: str) -> None:
        self._body.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def items(self, texts: list[str]) -> None:
        self._body.append("<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>")

    def listing(self, text: str) -> None:
        self._body.append(f"<pre>{escape(text)}</pre>")

    def figure(self, name: str, figure: Any, caption: str) -> None:
        for form in "pdf", "png":
            figure.savefig(saved := io.BytesIO(), format=form, dpi=130)
            self._attach(name, form, saved.getvalue())
        source = f"data:image/png;base64,{base64.b64encode(saved.getvalue()).decode()}"
        width = round(96 * figure.get_figwidth())
        self._body.append(
            f'<figure><img src="{source}" width="{width}" alt="{escape(name)}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def table(self, table: Table, prefix: str = "") -> None:
        self._attach(prefix + table.name, "csv", table.csv().encode())
        self._attach(prefix + table.name, "tex", table.latex().encode())
        classes = [' class="number"' * numeric for numeric in table.numeric()]

        def row(tag: str, cells: list[str]) -> str:
            pairs = zip(classes, cells, strict=True)
            return (
                "<tr>" + "".join(f"<{tag}{c}>{escape(text)}</{tag}>" for c, text in pairs) + "</tr>"
            )

        rows = "\n".join([row("th", table.columns), *(row("td", cells) for cells in table.shown())])
        caption = f"<caption>{escape(table.title)}</caption>"
        self._body.append(f'<div class="table"><table>{caption}\n{rows}</table></div>')

    def _attach(self, name: str, ending: str, content: bytes) -> None:
        self.files[re.sub(r"[^\w-]", "_", name) + "." + ending] = content

    def html(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head><body>\n"
            + "\n".join(self._body)
            + "\n</body></html>\n"
        )
