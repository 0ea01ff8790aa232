"""The look of a report's figures, and those that are not of a measure over time."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mpiprox.common.arrays import Floats
from mpiprox.common.counters import TIME_PARTS
from mpiprox.reporting.tables import seconds
from mpiprox.reporting.theory import GAMMAS
from mpiprox.results.result import Result, Run
from mpiprox.views.curves import Line, draw_line, literal

#: The widths of a journal's column and of its page, in inches.
COLUMN, PAGE = 3.4, 7.0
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
MOST_USERS_DRAWN, _MOST_LINKS_DRAWN = 10_000, 50_000
_LETTERS_PER_INCH, _LONGEST_LABEL = 18, 44
#: They get lighter, so that they also differ in grey.
_PART_COLOURS = "#08306B", "#0072B2", "#E07B39", "#9ECAE1", "#F0E9C0"


def add_legend(figure: Figure, panels: Sequence[Any]) -> None:
    """Below the panels, which keep their size: the figure grows by it."""
    handles: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(textwrap.fill(label, _LONGEST_LABEL, max_lines=2), handle)
    widest = min(max(map(len, handles)), _LONGEST_LABEL) + 8
    columns = int(np.clip(figure.get_figwidth() * _LETTERS_PER_INCH // widest, 1, len(handles)))
    rows = -(-len(handles) // columns) + sum(label.count("\n") for label in handles)
    figure.set_figheight(figure.get_figheight() + 0.15 * rows)
    where: Any = {"loc": "outside lower center", "ncols": columns, "columnspacing": 1.2}
    figure.legend(handles.values(), handles, frameon=False, handlelength=3.2, **where)


def theory(terms: dict[str, Any]) -> dict[str, Figure]:
    """`terms` has each run's stored group. The first figure is called "theory"."""
    titles = {"feasibility_error": "Σ d(x_i, X)²", "iteration_error": "Σ ‖x_i − x*‖²"}
    titles |= {f"{name}_sum": f"sum of γ{name[-1]} = {formula}" for name, formula in GAMMAS.items()}
    figures: dict[str, Figure] = {}
    for name, title in titles.items():
        lines = {label: own[name][()] for label, own in terms.items() if name in own}
        if not any(values.any() for values in lines.values()):
            continue
        figure = Figure(figsize=(COLUMN, 2.3), layout="constrained")
        axes = figure.subplots()
        for label, values in lines.items():
            k = terms[label]["iteration"][()]
            draw_line(
                axes, Line(k, k, values, values, values), label, list(terms).index(label), "semilog"
            )
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_yscale("linear" if any((own < 0).any() for own in lines.values()) else "log")
        axes.set(xlabel="iteration", xlim=(0, None))
        axes.set_title(title, loc="left")
        add_legend(figure, [axes])
        figures[f"theory-{name}" if figures else "theory"] = figure
    return figures


def time_spent(runs: dict[str, Run]) -> Figure:
    figure = Figure(figsize=(COLUMN, 0.7 + 0.28 * len(runs)), layout="constrained")
    axes, parts = figure.subplots(), np.array([seconds(run) for run in runs.values()])
    starts, places = np.cumsum(parts, axis=1) - parts, range(len(runs))
    for n, name in enumerate(TIME_PARTS):
        if parts[:, n].any():
            look: Any = {"color": _PART_COLOURS[n], "edgecolor": "black", "linewidth": 0.4}
            axes.barh(places, parts[:, n], left=starts[:, n], label=name, **look)
    axes.set_yticks(places, [literal(textwrap.fill(label, 22, max_lines=2)) for label in runs])
    axes.invert_yaxis()
    axes.set_xlabel("seconds, mean over the ranks")
    add_legend(figure, [axes])
    return figure


def network(result: Result) -> Figure:
    import networkx

    stored = result.part("network")
    owner, names = stored.owner, stored.name
    links = np.stack((stored.sender, stored.receiver), axis=1)
    graph = networkx.empty_graph(len(owner))
    graph.add_edges_from(links.tolist())
    place = _positions(graph)
    pairs = set(map(tuple, links.tolist()))
    directed = any(pair[::-1] not in pairs for pair in pairs)
    drawn = links if directed else links[links[:, 0] < links[:, 1]]
    drawn = drawn[:: 1 + len(drawn) // _MOST_LINKS_DRAWN]
    crossing = owner[drawn[:, 0]] != owner[drawn[:, 1]]

    figure = Figure(figsize=(COLUMN, COLUMN), layout="constrained")
    axes, small = figure.subplots(), len(owner) <= 100
    shades = np.where(crossing, "#222222", "#bbbbbb")
    if directed and len(drawn) <= 500:
        for (tail, head), shade in zip(place[drawn], shades, strict=True):
            arrow = {
                "arrowstyle": "-|>",
                "color": shade,
                "shrinkA": 4,
                "shrinkB": 4,
                "linewidth": 0.6,
            }
            axes.annotate("", head, tail, arrowprops=arrow, zorder=1)
    else:
        axes.add_collection(
            LineCollection(
                list(place[drawn]), colors=shades, linewidths=0.7 if small else 0.2, zorder=1
            )
        )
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
    for name, point in zip(names if len(owner) <= 50 else (), place, strict=False):
        axes.text(point[0], point[1], literal(name[:18]), fontsize=5.5, ha="center", va="center")
    share = crossing.sum() / max(1, len(drawn))
    title = f"{len(owner)} users, coloured by rank;\n{share:.0%} of links (dark) cross ranks"
    axes.set_title(title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return figure


def _positions(graph: Any) -> Floats:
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
