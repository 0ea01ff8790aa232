"""The report's figures."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mpiprox.analysis.tables import has_optimum, seconds
from mpiprox.analysis.theory import GAMMAS
from mpiprox.arrays import Floats
from mpiprox.results.result import Result, Run
from mpiprox.tally import TIME_PARTS

#: A label, the run, and the result that it is from.
Curve = tuple[str, Run, Result]
MOST_USERS_DRAWN, _MOST_LINKS_DRAWN = 10_000, 50_000
_MOST_POINTS = 2000
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", ":", "-."


def _literal(text: str) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with _."""
    return text.replace("$", r"\$").lstrip("_")


def _styles(curves: list[Curve]) -> list[dict[str, Any]]:
    """Each algorithm has its own dashes, so that curves which coincide can both be seen."""
    algorithms = list(dict.fromkeys(run.algorithm for _, run, _ in curves))
    return [
        {
            "color": _COLOURS[n % len(_COLOURS)],
            "linestyle": _DASHES[algorithms.index(run.algorithm) % len(_DASHES)],
            "label": _literal(label),
        }
        for n, (label, run, _) in enumerate(curves)
    ]


def _finish(axes: Any, title: str, values: list[Floats], *, log: bool) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if log and any((line > 0).any() for line in values):
        axes.set_yscale("log")


def _legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = max(1, min(len(labels), 90 // (max(map(len, labels)) + 4)))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)


def convergence(curves: list[Curve], *, by_messages: bool) -> Figure:
    """Lines are medians over the samples, and bands span their 10th to 90th percentile."""
    panels = {
        "total_objective": "Objective: F summed over the users",
        "worst_feasibility": "Infeasibility: the worst user's D",
        "worst_disagreement": "Disagreement: the worst user's ‖x − mean‖",
    }
    if any(has_optimum(result) for _, _, result in curves):
        panels["gap"] = "Gap: |Σ F − f*| / |f*|"
    shape = (2, 2) if "gap" in panels else (1, 3)
    figure = Figure(figsize=(11, 3.7 * shape[0]), layout="constrained")
    few = all(len(run.iteration) < 3 for _, run, _ in curves)
    for axes, (name, title) in zip(figure.subplots(*shape).flat, panels.items(), strict=True):
        medians, log_x = [], False
        for (_, run, result), style in zip(curves, _styles(curves), strict=True):
            if name == "gap" and not has_optimum(result):
                continue
            along, values = (run.messages if by_messages else run.iteration), getattr(run, name)
            shown = _thinned(len(along), 0 if few else 1)
            low, median, high = np.percentile(
                np.abs(values[shown]) if name == "gap" else values[shown], (10, 50, 90), axis=1
            )
            axes.plot(along[shown], median, marker="o" * few, **style)
            axes.fill_between(
                along[shown], low, high, color=style["color"], alpha=0.18, linewidth=0
            )
            medians.append(median)
            log_x |= not few and bool(along[-1] > 0)
        every = np.concatenate(medians)
        wide = len(every) and every.min() > 0 and every.max() > 50 * every.min()
        _finish(axes, title, medians, log=name != "total_objective" or bool(wide))
        if name == "total_objective":
            for best in {r.reference.value for *_, r in curves if r.reference} - {None}:
                axes.axhline(best, color="grey", linewidth=0.8, label="optimum f*")
        axes.set_xscale("log" if log_x else "linear")
        axes.set_xlabel("messages between users" if by_messages else "iteration")
    _legend(figure, figure.axes[0])
    return figure


def _thinned(count: int, first: int) -> Any:
    if count <= _MOST_POINTS:
        return slice(first, None)
    return np.unique(np.geomspace(1, count - 1, _MOST_POINTS).round().astype(int))


def distance(curves: list[Curve]) -> Figure:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes, lines = figure.subplots(), []
    for (_, run, result), style in zip(curves, _styles(curves), strict=True):
        if has_optimum(result):
            lines.append(run.distance)
            axes.plot(run.iteration, lines[-1], **style)
    _finish(
        axes, "Distance of the users' average from the optimum: ‖x − x*‖ / ‖x*‖", lines, log=True
    )
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set(xlabel="iteration", xlim=(0, None))
    _legend(figure, axes)
    return figure


def theory(terms: dict[str, Any]) -> Figure:
    """`terms` has each run's stored group."""
    titles = {"feasibility_error": "Σ d(x_i, X)²", "iteration_error": "Σ ‖x_i − x*‖²"}
    titles |= {f"{name}_sum": f"sum of γ{name[-1]} = {formula}" for name, formula in GAMMAS.items()}
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for place, (name, title) in enumerate(titles.items(), 1):
        axes, lines = figure.add_subplot(3, 3, place), []
        for n, (label, stored) in enumerate(terms.items()):
            if name in stored:
                lines.append(stored[name][()])
                colour, dashes = _COLOURS[n % len(_COLOURS)], _DASHES["gamma2" not in stored]
                axes.plot(
                    stored["iteration"][()], lines[-1], dashes, color=colour, label=_literal(label)
                )
        _finish(axes, title, lines, log=not any((line < 0).any() for line in lines))
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set(xlabel="iteration", xlim=(0, None))
    _legend(figure, figure.axes[0])
    return figure


def time_spent(curves: list[Curve]) -> Figure:
    figure = Figure(figsize=(9, 1.3 + 0.4 * len(curves)), layout="constrained")
    axes, parts = figure.subplots(), np.array([seconds(run) for _, run, _ in curves])
    starts = np.cumsum(parts, axis=1) - parts
    for n, name in enumerate(TIME_PARTS):
        axes.barh(range(len(curves)), parts[:, n], left=starts[:, n], color=_COLOURS[n], label=name)
    axes.set_yticks(range(len(curves)), [_literal(label) for label, _, _ in curves])
    axes.invert_yaxis()
    axes.set_xlabel("seconds, mean over the ranks")
    axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, axes)
    return figure


def network(result: Result) -> Figure:
    import networkx

    stored = result.part("network")
    owner, names, links = (
        stored.owner,
        stored.name,
        np.stack((stored.sender, stored.receiver), axis=1),
    )
    graph = networkx.empty_graph(len(owner))
    graph.add_edges_from(links.tolist())
    place = _positions(graph)
    pairs = set(map(tuple, links.tolist()))
    directed = any(pair[::-1] not in pairs for pair in pairs)
    drawn = links if directed else links[links[:, 0] < links[:, 1]]
    drawn = drawn[:: 1 + len(drawn) // _MOST_LINKS_DRAWN]
    crossing = owner[drawn[:, 0]] != owner[drawn[:, 1]]

    figure = Figure(figsize=(7, 7), layout="constrained")
    axes, small = figure.subplots(), len(owner) <= 100
    shades = np.where(crossing, "#222222", "#bbbbbb")
    if directed and len(drawn) <= 500:
        for (tail, head), shade in zip(place[drawn], shades, strict=True):
            arrow = {"arrowstyle": "-|>", "color": shade, "shrinkA": 7, "shrinkB": 7}
            axes.annotate("", head, tail, arrowprops=arrow, zorder=1)
    else:
        axes.add_collection(
            LineCollection(
                list(place[drawn]), colors=shades, linewidths=1 if small else 0.3, zorder=1
            )
        )
    palette = matplotlib.colormaps["Set3" if owner.max() < 12 and small else "tab20"]
    colours = palette(owner % palette.N)
    axes.scatter(
        place[:, 0],
        place[:, 1],
        c=colours,
        s=190 if small else 2 + 5000 / len(owner),
        edgecolors="#555555" if small else "none",
        zorder=2,
    )
    for name, point in zip(names if small else (), place, strict=False):
        axes.text(point[0], point[1], _literal(name[:18]), fontsize=7, ha="center", va="center")
    share = crossing.sum() / max(1, len(drawn))
    title = f"{len(owner)} users, coloured by rank; {share:.0%} of links (dark) cross ranks"
    axes.set_title(title, fontsize=10)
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
