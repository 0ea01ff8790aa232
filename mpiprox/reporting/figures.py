"""The look of a report's figures, and those that are not of a measure over time."""

import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.counters import TIME_PARTS
from mpiprox.reporting.page import Drawing
from mpiprox.reporting.theory import GAMMAS
from mpiprox.results.for_reports import Terms
from mpiprox.results.result import Result
from mpiprox.views.cases import Case
from mpiprox.views.curves import Line, draw_line, literal
from mpiprox.views.measures import seconds_by_part

if TYPE_CHECKING:
    import networkx

#: The widths of a journal's column and of its page, in inches.
COLUMN = 3.4
PAGE = 7.0
#: Many journals refuse the Type 3 fonts that Matplotlib would put into a PDF.
STYLE: Any = {
    "pdf.fonttype": 42,
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
MOST_USERS_DRAWN = 10_000
_MOST_LINKS_DRAWN = 50_000
_MOST_ARROWS = 500
_LETTERS_PER_INCH = 18
_LONGEST_LABEL = 44
#: They get lighter, so that they also differ in grey.
_PART_COLOURS = "#08306B", "#0072B2", "#E07B39", "#9ECAE1", "#F0E9C0"


def add_legend(figure: Figure, panels: Sequence[Axes]) -> None:
    """Below the panels, which keep their size: the figure grows by it."""
    handles: dict[str, Artist] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(textwrap.fill(label, _LONGEST_LABEL, max_lines=2), handle)
    widest = min(max(map(len, handles)), _LONGEST_LABEL) + 8
    columns = int(np.clip(figure.get_figwidth() * _LETTERS_PER_INCH // widest, 1, len(handles)))
    rows = -(-len(handles) // columns) + sum(label.count("\n") for label in handles)
    figure.set_figheight(figure.get_figheight() + 0.15 * rows)
    figure.legend(
        handles.values(),
        handles,
        loc="outside lower center",
        ncols=columns,
        columnspacing=1.2,
        frameon=False,
        handlelength=3.2,
    )


def theory(terms: Mapping[str, Terms]) -> dict[str, Drawing]:
    """A figure for each term that is not zero in all runs. The first is called "theory"."""
    titles = {"feasibility_error": "Σ d(x_i, X)²", "iteration_error": "Σ ‖x_i − x*‖²"}
    titles |= {f"{name}_sum": f"sum of γ{name[-1]} = {formula}" for name, formula in GAMMAS.items()}
    drawings: dict[str, Drawing] = {}
    for name, title in titles.items():
        if any(name in own and own[name].any() for own in terms.values()):
            drawings[f"theory-{name}" if drawings else "theory"] = partial(
                _term, terms, name, title
            )
    return drawings


def _term(terms: Mapping[str, Terms], name: str, title: str) -> Figure:
    figure = Figure(figsize=(COLUMN, 2.3), layout="constrained")
    axes = figure.subplots()
    has_negatives = False
    for style, (label, own) in enumerate(terms.items()):
        if name in own:
            k = own["iteration"]
            draw_line(axes, Line(k, k, own[name], own[name], own[name]), label, style, "semilog")
            has_negatives |= bool((own[name] < 0).any())
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set_yscale("linear" if has_negatives else "log")
    axes.set(xlabel="iteration", xlim=(0, None))
    axes.set_title(title, loc="left")
    add_legend(figure, [axes])
    return figure


def time_spent(cases: Mapping[str, Case]) -> Figure:
    figure = Figure(figsize=(COLUMN, 0.7 + 0.28 * len(cases)), layout="constrained")
    axes = figure.subplots()
    parts = np.array([seconds_by_part(case.run) for case in cases.values()])
    starts = np.cumsum(parts, axis=1) - parts
    places = range(len(cases))
    for n, name in enumerate(TIME_PARTS):
        if parts[:, n].any():
            look: dict[str, Any] = {"color": _PART_COLOURS[n], "edgecolor": "k", "linewidth": 0.4}
            axes.barh(places, parts[:, n], left=starts[:, n], label=name, **look)
    axes.set_yticks(places, [literal(textwrap.fill(label, 24, max_lines=2)) for label in cases])
    axes.invert_yaxis()
    axes.set_xlabel("seconds, mean over the ranks")
    add_legend(figure, [axes])
    return figure


def network(result: Result) -> Figure:
    import networkx

    stored = result.part("network")
    owner = stored.owner
    links = np.stack((stored.sender, stored.receiver), axis=1)
    graph = networkx.empty_graph(len(owner))
    graph.add_edges_from(links.tolist())
    place = _positions(graph)

    figure = Figure(figsize=(COLUMN, COLUMN), layout="constrained")
    axes = figure.subplots()
    small = len(owner) <= 100
    share = _draw_links(axes, links, place, owner, width=0.7 if small else 0.2)
    palette = matplotlib.colormaps["Set3" if owner.max() < 12 and small else "tab20"]
    colours = palette(owner % palette.N)
    axes.scatter(
        place[:, 0],
        place[:, 1],
        c=colours,
        s=min(130, 3400 / len(owner)) if small else 0.5 + 1200 / len(owner),
        linewidths=0.4,
        edgecolors="#555555" if small else "none",
        zorder=2,
    )
    for name, point in zip(stored.name if len(owner) <= 50 else (), place, strict=False):
        axes.text(point[0], point[1], literal(name[:18]), fontsize=5.5, ha="center", va="center")
    by_rank = f", coloured by rank;\n{share:.0%} of links (dark) cross ranks"
    axes.set_title(f"{len(owner)} users{by_rank if owner.any() else ' on one rank'}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return figure


def _draw_links(axes: Axes, links: Ints, place: Floats, owner: Ints, width: float) -> float:
    """Links between ranks are dark. Returns their share of those drawn."""
    pairs = set(map(tuple, links.tolist()))
    directed = any(pair[::-1] not in pairs for pair in pairs)
    drawn = links if directed else links[links[:, 0] < links[:, 1]]
    drawn = drawn[:: 1 + len(drawn) // _MOST_LINKS_DRAWN]
    crossing = owner[drawn[:, 0]] != owner[drawn[:, 1]]
    shades = np.where(crossing, "#222222", "#bbbbbb")
    if directed and len(drawn) <= _MOST_ARROWS:
        arrow = {"arrowstyle": "-|>", "shrinkA": 4, "shrinkB": 4, "linewidth": 0.6}
        for (tail, head), shade in zip(place[drawn], shades, strict=True):
            axes.annotate("", head, tail, arrowprops=arrow | {"color": shade}, zorder=1)
    else:
        lines = LineCollection(list(place[drawn]), colors=shades, linewidths=width, zorder=1)
        axes.add_collection(lines)
    return crossing.sum() / max(1, len(drawn))


def _positions(graph: "networkx.Graph") -> Floats:
    import networkx

    if len(graph) <= 400 and networkx.is_connected(graph):
        found = networkx.kamada_kawai_layout(graph)
    elif len(graph) <= 400:
        found = networkx.spring_layout(graph, seed=0)
    else:
        # Force layouts take minutes here; principal axes of the distances from a few users do not.
        from scipy.sparse.csgraph import shortest_path

        pivots = np.linspace(0, len(graph) - 1, 50).astype(int)
        hops = shortest_path(
            networkx.to_scipy_sparse_array(graph), indices=pivots, unweighted=True
        ).T
        hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
        return np.linalg.svd(hops - hops.mean(axis=0), full_matrices=False)[0][:, :2]
    return np.array([found[node] for node in graph])
