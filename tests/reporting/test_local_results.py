"""References, datasets, reports and sweeps of runs with local variables."""

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.probing import probe_users
from mpiprox.results.for_reports import probes_of

SOLVE = {"algorithm": "pdhg", "tolerance": 1e-9, "iterations": 20_000}


def chain(limit=3, weight=1, private=(1, 3, 2), auxiliaries=0):
    """Three users draw what they hold towards 2. Each contributes `weight` times its private
    coordinate, and users 0 and 2 also share x_0."""

    def user(i):
        held = [private[i]] if i == 1 else [0, private[i]]
        contribution = np.zeros(len(held) + auxiliaries)
        contribution[len(held) - 1] = weight
        near = mp.Shifted(mp.ElasticNet(0, 1), 2)
        own = mp.User(near, coordinates=held, contribution=contribution)
        own.auxiliaries = auxiliaries
        return own

    return mp.Problem(3, 4, user, coupling=mp.Coupling(upper=limit, names=["total"]))


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": chain(auxiliaries=1)},
        {"problem": chain(auxiliaries=1), "network": "path", "samples": 2},
        {"problem": chain(), "algorithm": "primal-dual"},
    ],
    ids=["among the holders", "with a relay", "widened"],
)
def test_a_reference_is_added_with_its_prices(tmp_path, keys):
    result = mp.Experiment(**SOLVE | keys, output=tmp_path / "r.h5").run()
    problem = keys["problem"]
    np.testing.assert_allclose(probes_of(result), probe_users(GatheredProblem(problem), 0), 1e-12)
    result = mp.add_reference(result, problem)
    np.testing.assert_allclose(result.reference.x, [2, 1, 1, 1], atol=1e-8)
    np.testing.assert_allclose(result.reference.prices, [1], atol=1e-8)
    (run,) = result.runs
    np.testing.assert_allclose(run.prices, [1], atol=1e-6)
    assert max(run.worst_distance, abs(run.gap[-1]).max()) < 1e-6

    dataset = result.to_xarray().isel(run=0, sample=0)
    of_last = dataset.isel(holding=dataset.holding_user == 2)
    count = 2 + problem.build(2).auxiliaries
    assert of_last.holding_coordinate.values.tolist() == [0, 2, -1][:count]
    np.testing.assert_allclose(of_last.x, [2, 1, 2][:count], atol=1e-6)
    np.testing.assert_array_equal(dataset.prices, run.prices)


@pytest.mark.parametrize(
    "change", [{"limit": 4}, {"weight": 2}, {"private": (2, 3, 1)}, {"auxiliaries": 1}]
)
def test_the_reference_of_another_problem_is_refused(tmp_path, change):
    result = mp.Experiment(chain(), **SOLVE, output=tmp_path / "r.h5").run()
    with pytest.raises(mp.InputError, match="the result of another problem"):
        mp.add_reference(result, chain(**change))


def test_a_sweep_solves_each_coupling_anew_and_keeps_its_prices(tmp_path):
    folder = tmp_path / "s"
    for limit, weight in (3, 1), (3, 2), (6, 2), (3, 1):
        swept = mp.sweep(mp.Experiment(chain(limit, weight), **SOLVE), output=folder)
        (name,) = swept.summary().file
        found = mp.load(folder / name).reference
        share = limit / (3 * weight)
        np.testing.assert_allclose(found.x, [2, share, share, share], atol=1e-8)
        np.testing.assert_allclose(found.prices, [(2 - share) / weight], atol=1e-8)
        assert swept.runs[0].worst_user_distance[-1] < 1e-6
    assert len(list(folder.glob("*.h5"))) == 3


@pytest.mark.slow
def test_a_report_shows_local_and_widened_runs_together(tmp_path):
    keys = {"algorithm": ["pdhg", "proximal"], "iterations": 20, "output": tmp_path / "r.h5"}
    result = mp.add_reference(mp.Experiment(chain(), **keys).run(), chain())
    assert result.to_xarray().x.shape == (len(result), 5, 1)
    page = mp.write_report(result, tmp_path / "report").read_text()
    assert all(words in page for words in ("optimality gap", "prices", "total"))
    assert "Every link among the holders" in page


def test_the_terms_of_the_propositions_are_refused():
    problem = mp.Problem(2, 3, lambda i: mp.User(coordinates=[i, 2]))
    with pytest.raises(mp.InputError, match="theory is for the paper's propositions"):
        mp.Experiment(problem, theory=True).run()


@pytest.mark.slow
def test_a_report_draws_no_disagreement_that_is_only_rounding(tmp_path):
    users = [
        mp.User(mp.Huber(9, i / 7), mp.HalfSpaces([-1], -i), coordinates=[0]) for i in range(7)
    ]
    result = mp.Experiment(mp.Problem(users), **SOLVE, record_every=1).run()
    assert 0 < result["pdhg"].worst_disagreement.max() < 1e-13
    page = mp.write_report(result, tmp_path / "report").read_text()
    assert "Your own problem: users 7" in page
    assert not list((tmp_path / "report").glob("*disagreement*"))
    assert result.plot().get_ylabel() == "infeasibility"


def test_the_worst_distance_leaves_out_what_a_user_only_relays():
    users = [mp.User(mp.Shifted(mp.ElasticNet(0, 1), 9), coordinates=[j]) for j in (0, 1, 0)]
    keys = {"algorithm": "proximal", "network": "path", "step": 5, "iterations": 1}
    (run,) = mp.Experiment(mp.Problem(users, solution=[9, 9]), **keys).run().runs
    furthest = max(abs(own - 9).max() for own in run.x)
    assert run.worst_distance == pytest.approx(furthest / np.hypot(9, 9))
