"""A researcher's own methods on local variables and a coupling."""

import dataclasses

import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.commands import assert_same_bits
from tests.helpers.overlaps import (
    pulled_to,
    random_coordinates,
    star_of,
)
from tests.helpers.own_local_methods import DualAscent, Tracking, sharing_a_limit
from tests.helpers.runs import solve


@pytest.mark.parametrize("network", [None, "ring"])
def test_one_method_serves_local_and_whole_problems_and_resumes(network, tmp_path):
    rng = np.random.default_rng(2)
    held = random_coordinates(rng, 5, 7)
    local = mp.Problem(pulled_to([rng.normal(size=len(own)) for own in held], held))
    whole = mp.Problem(pulled_to(rng.normal(size=(5, 7)), [None] * 5))
    for name, problem in ("local", local), ("whole", whole):
        study = mp.Experiment(
            problem, algorithm=Tracking, network=network, samples=2, iterations=600
        )
        kept = dataclasses.replace(study, output=tmp_path / f"{name}.h5", resume=True)
        dataclasses.replace(kept, iterations=77).run()
        assert_same_bits(result := kept.run(), study.run())
        best = mp.solve_centrally(problem).x
        np.testing.assert_allclose(result["Tracking"].solution, best, atol=1e-6)


@pytest.mark.parametrize("network", [None, "ring"])
def test_an_own_method_takes_the_coupling_and_gives_prices(network):
    problem, x, price = sharing_a_limit(5)
    run = solve(
        problem, algorithm=DualAscent, step=0.1, tolerance=None, iterations=300, network=network
    )
    assert run.solution == pytest.approx(x)
    assert run.prices == pytest.approx([price])
    # On the ring the sum over all five is no round between neighbours.
    assert (run.rounds[-1], run.sums[-1]) == ((0, 300) if network else (300, 0))


def test_among_the_holders_a_method_cannot_ask_for_links():
    class ByDegree(Tracking):
        def default_step(self, users):
            return 1 / users.degree.max()

    with pytest.raises(mp.InputError, match="give a network"):
        solve(star_of(3), algorithm=ByDegree)


@dataclasses.dataclass
class Unmarked:
    x: np.ndarray
    y: np.ndarray


def starting_with(make_y):
    class Starting(mp.Method):
        handles = "coordinates", "coupling"
        steps = "none"

        def start(self, users, x):
            return Unmarked(x, make_y(users, x))

        def update(self, users, state, k):
            return Unmarked(state.y, state.y)

    users = pulled_to(np.zeros((3, 2)), [[0, 1]] * 3, contribution=np.ones((4, 2)), start=[1, 2])
    problem = mp.Problem(users, coupling=mp.Coupling(upper=1))
    return mp.Experiment(problem, algorithm=Starting, iterations=1)


def test_a_network_wide_sum_can_be_spread_over_the_holdings():
    study = starting_with(
        lambda users, x: users.holdings.spread(users.sum(users.holdings.total(x)))
    )
    assert study.run()["Starting"].solution == pytest.approx([9, 9])


@pytest.mark.parametrize(
    ("make_y", "message"),
    [
        (lambda users, x: users.holdings.spread(x), r"spread needs .* \(users"),
        (lambda users, x: users.coupling.contributions(x[..., 0]), "contributions needs x"),
        (lambda users, x: users.coupling.contributions(x[:3]), "contributions needs x"),
        (lambda users, x: users.coupling.contributions(x), "mark it per_coupling_row"),
    ],
)
def test_an_array_with_the_wrong_kind_of_rows_gets_a_message(make_y, message):
    with pytest.raises(mp.InputError, match=message):
        starting_with(make_y).run()
