"""Pictures of the scaling results."""

from matplotlib.figure import Figure

from benchmarks.scaling import DEFAULT, SPLITS
from mpiprox.common.counters import TIME_PARTS


def scaling(results, folder):
    _parts(results, folder / "scaling.png")
    for measure in "speed-up", "efficiency":
        _against_one_rank(results, measure, folder / f"{measure}.png")


def _against_one_rank(results, measure, path):
    """Only where each rank has had a core of its own."""
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    fair = [p for p in results["points"] if not p["oversubscribed"]]
    for study, style in zip((*SPLITS, "weak"), ("o-", "s--", "x:", "^-."), strict=True):
        points = [point for point in fair if point["study"] == study]
        ranks = [point["ranks"] for point in points]
        label = "6 users a rank" if study == "weak" else f"48 users, {study}"
        axes.plot(ranks, [point[measure] for point in points], style, label=label)
    ideal = ranks if measure == "speed-up" else [1] * len(ranks)
    axes.plot(ranks, ideal, color="0.6", linewidth=1, label="ideal", zorder=0)
    axes.set(xlabel="ranks, each on its own core", ylabel=measure, xticks=ranks, ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


def _parts(results, path):
    figure = Figure(figsize=(14, 7), layout="constrained")
    panels = figure.subplots(2, 4).reshape(-1)
    for axes, study in zip(panels, (*SPLITS, "weak"), strict=False):
        _over_ranks(axes, study, results)
    for axes, key in zip(panels[4:], DEFAULT, strict=True):
        for ranks in 1, 2:
            points = [p for p in results["points"] if p["study"] == key and p["ranks"] == ranks]
            points.sort(key=lambda point, key=key: point[key])
            times = [1e3 * sum(point[part] for part in TIME_PARTS) for point in points]
            axes.loglog([point[key] for point in points], times, "o-", label=f"ranks: {ranks}")
        axes.set(xlabel=key, ylabel="ms an iteration", title=f"Growth in {key}")
        axes.legend(frameon=False)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=6, frameon=False
    )
    figure.savefig(path, dpi=110)


def _over_ranks(axes, study, results):
    points = [point for point in results["points"] if point["study"] == study]
    for number, part in enumerate(TIME_PARTS):
        if shown := [point for point in points if point[part] > 0]:
            (line,) = axes.loglog(
                [p["ranks"] for p in shown],
                [1e3 * p[part] for p in shown],
                f"oC{number}-",
                label=part,
            )
            crowded = [point for point in shown if point["oversubscribed"]]
            times = [1e3 * point[part] for point in crowded]
            axes.plot(
                [p["ranks"] for p in crowded], times, "o", color=line.get_color(), mfc="white"
            )
    projected = [point for point in results["projections"] if point["projection"] == study]
    times = [1e3 * point["seconds an iteration"] for point in projected]
    axes.plot(
        [point["cores"] for point in projected], times, "kx:", label="projection, not measured"
    )
    title = "Weak scaling: 6 users a rank" if study == "weak" else f"48 users, {study}"
    axes.set(xlabel="ranks (hollow: oversubscribed)", ylabel="ms an iteration", title=title)
