"""The measures over time, and runs as tables, datasets and plots."""

import dataclasses
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import mpiprox as mp
from mpiprox.views.curves import FLOOR_LABEL, STYLES, Line, converges_linearly
from tests.helpers.commands import RELEASED, assert_same_bits

RNG = np.random.default_rng(0)
ROWS, TARGETS = RNG.normal(size=(4, 6, 3)), RNG.normal(size=(4, 6))
BEST = np.linalg.lstsq(ROWS.reshape(-1, 3), TARGETS.ravel())[0]
PROBLEM = mp.Problem(
    4,
    3,
    lambda i: mp.User(mp.LeastSquares(ROWS[i], TARGETS[i])),
    metrics=lambda x: {"first": x[0], "gap": x[1]},
    solution=BEST,
)
STUDY = mp.Experiment(PROBLEM, algorithm=["dgd", "nids"], samples=3, iterations=300)


def total(x):
    return ((np.einsum("urd,...d->...ur", ROWS, x) - TARGETS) ** 2).sum(axis=(-1, -2)) / 2


@pytest.fixture(scope="module")
def result():
    return dataclasses.replace(STUDY, save_estimates="all").run()


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    values = {"network": ["ring", "star"], "seed": [0, 1, 2]}
    return mp.sweep(STUDY, values, output=tmp_path_factory.mktemp("sweep"))


def test_the_recorded_measures_are_those_of_the_estimates(result):
    run = result["dgd"]
    x = run.saved_x
    np.testing.assert_allclose(run.objective_at_average, total(x.mean(axis=1)), rtol=1e-12)
    distances = np.linalg.norm(x - BEST, axis=3).max(axis=1) / np.linalg.norm(BEST)
    np.testing.assert_allclose(run.worst_user_distance, distances, rtol=1e-12)
    np.testing.assert_allclose(run.metric_history["first"], x[:, :, 0, 0].mean(axis=1), rtol=1e-12)
    assert result.reference.value == pytest.approx(total(BEST), rel=1e-12)
    assert (np.diff(run.seconds) > 0).all()
    spent = run.seconds_compute + run.seconds_exchange + run.seconds_waiting
    assert run.seconds[-1] == pytest.approx(spent, rel=1e-3)


def test_they_go_through_a_resume(tmp_path):
    whole = dataclasses.replace(STUDY, output=tmp_path / "r.h5", resume=True)
    early = dataclasses.replace(whole, iterations=70).run()["nids"].seconds
    resumed = whole.run()
    assert_same_bits(resumed, STUDY.run())
    assert resumed["nids"].seconds[: len(early)].tolist() == early.tolist()
    assert (np.diff(resumed["nids"].seconds) > 0).all()


def test_metrics_that_are_undefined_at_the_start_do_not_end_a_run():
    problem = mp.Problem(
        2, 1, lambda i: mp.User(mp.Huber(1, 3), start=[0]), metrics=lambda x: {"r": 1 / float(x[0])}
    )
    history = mp.Experiment(problem, algorithm="nids", iterations=90).run()["nids"].metric_history
    assert np.isnan(history["r"][0])
    assert history["r"][-1] == pytest.approx(1 / 3)
    with pytest.raises(mp.InputError, match="must have 3 coordinates"):
        dataclasses.replace(PROBLEM, solution=[1, 2])


def test_older_files_give_what_they_have_and_resume_with_the_rest(tmp_path):
    path = shutil.copy(RELEASED / "format_1" / "result.h5", tmp_path)
    old = mp.load(path)
    assert "objective_at_average" not in old.to_dataframe()
    assert old.summary().step.tolist()[0] == 1
    with pytest.raises(mp.InputError, match="before their seconds were recorded"):
        old.plot("gap", Figure().subplots(), x="seconds")
    new = mp.Experiment.from_file(path, output=path, resume=True, iterations=300).run()
    values, count = new["proximal-1"].objective_at_average, len(old["proximal-1"].iteration)
    assert np.isnan(values[:count]).all()
    assert np.isfinite(values[count:]).all()


def test_tables_and_datasets_hold_the_runs_numbers(result, swept):
    run, table = result["nids"], result.to_dataframe()
    own = table[(table.run == "nids") & (table["sample"] == 1)]
    assert own.gap.tolist() == run.gap[:, 1].tolist()
    assert own.evaluations.tolist() == run.gradients.tolist()
    assert own["first"].isna().all()
    assert table["metric gap"].dropna().iloc[-1] == run.solution[1]
    assert len(run.to_dataframe()) == 3 * len(run.iteration)
    assert (result.to_xarray().x.sel(run="nids").values == run.x).all()

    (one,) = swept.select(network="star", seed=2, algorithm="dgd").runs
    cube = swept.to_xarray()
    assert cube.gap.dims == ("network", "algorithm", "seed", "iteration", "sample")
    assert (cube.gap.sel(network="star", seed=2, algorithm="dgd").values == one.gap).all()
    last = swept.to_dataframe().query("iteration == 300")
    means = last.groupby(["network", "seed", "algorithm"], sort=False).gap.mean()
    np.testing.assert_allclose(means, swept.summary().gap, rtol=1e-12, atol=1e-20)


def test_a_notebook_is_shown_summaries_and_fields(result, swept):
    assert {"objective", "bits", "status", "gap", "plot"} <= set(dir(result["dgd"]))
    assert {"kernels", "reference", "to_xarray"} <= set(dir(result))
    assert result._ipython_key_completions_() == ["dgd", "nids"]
    for shown, rows in (result["dgd"], 1), (result, 2), (swept, 4), (swept.best_steps(), 4):
        assert shown._repr_html_().count("<tr>") == 1 + rows
    with pytest.raises(mp.InputError, match="no run has network = 'torus'"):
        swept.select(network="torus")


def test_a_plot_has_medians_and_bands_over_seeds_and_samples(swept):
    star = swept.select(network="star")
    axes = star.plot("worst_user_distance", Figure().subplots(), x="bits")
    runs = star.select(algorithm="dgd").runs
    every = np.hstack([run.worst_user_distance for run in runs])
    dgd, nids = axes.lines
    assert [dgd.get_label(), nids.get_label()] == ["dgd", "nids"]
    assert dgd.get_xdata().tolist() == runs[0].bits.tolist()
    np.testing.assert_allclose(dgd.get_ydata(), np.median(every, axis=1))
    band = axes.collections[0].get_paths()[0].vertices
    assert sorted(set(band[band[:, 0] == 0, 1])) == pytest.approx(np.percentile(every[0], [10, 90]))
    assert (nids.get_color(), nids.get_linestyle()) == ("#000000", "-")
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")


def test_sublinear_runs_get_two_logarithmic_axes_and_further_plots_further_styles(result):
    axes = result["dgd"].plot(ax=Figure().subplots())
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    result["nids"].plot(ax=axes)
    assert axes.lines[0].get_color() != axes.lines[1].get_color()
    assert axes.get_ylim()[0] < axes.lines[1].get_ydata().min()
    with pytest.raises(mp.InputError, match="did you mean 'first'"):
        result.plot("frist", axes)


@given(st.floats(0.3, 3), st.floats(2, 100), st.floats(1, 30))
def test_powers_are_told_from_linear_rates(power, decades, delay):
    k = np.arange(0, 5001.0, 10)

    def line(values):
        return Line(k, k, *[np.maximum(values, 1e-15)] * 3)

    assert not converges_linearly(line((1 + k / delay) ** -power))
    assert converges_linearly(line(10 ** (-decades * k / k[-1])))


def test_every_style_is_dark_in_grey_and_differs_without_its_colour():
    from matplotlib.colors import to_rgb

    assert all(np.dot(to_rgb(style["color"]), [0.3, 0.59, 0.11]) < 0.5 for style in STYLES)
    for feature in "linestyle", "marker":
        assert len({style[feature] for style in STYLES}) == len(STYLES)


def test_a_resume_refuses_another_solution(tmp_path):
    first = dataclasses.replace(STUDY, iterations=5, output=tmp_path / "r.h5", resume=True)
    first.run()
    changed = dataclasses.replace(PROBLEM, solution=BEST + 1e-3)
    with pytest.raises(mp.InputError, match="solution has changed"):
        dataclasses.replace(first, problem=changed, iterations=9).run()
    assert dataclasses.replace(first, iterations=9).run()["nids"].iterations == 9


def test_a_line_reaches_rounding_or_levels_off_at_a_marked_floor():
    def drawn(sets):
        users = [mp.User(mp.LeastSquares(*own), sets) for own in zip(ROWS, TARGETS, strict=True)]
        problem, axes = mp.Problem(users), Figure().subplots()
        result = mp.Experiment(problem, algorithm="pdhg", iterations=1000).run()
        result = mp.add_reference(result, problem)
        for _ in range(2):
            result.plot("distance", axes)
        strips = [patch for patch in axes.patches if patch.get_label() == FLOOR_LABEL]
        return result["pdhg"].distance[-1], strips

    last, strips = drawn([])
    assert (last < 1e-14, strips) == (True, [])
    last, (strip,) = drawn([mp.Balls(np.zeros(3), np.linalg.norm(BEST) / 2)])
    assert 1e-14 < last < 3 * (strip.get_y() + strip.get_height()) < 1e-3
