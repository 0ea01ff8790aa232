"""The problem dc-opf, against published optima and against a model with angles."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.problems.loops import short_loops
from mpiprox.problems.power_flow import dc_opf
from tests.helpers.grids import PGLIB, TRIANGLE, optimum, random_case


def users_by_name(problem):
    return [{problem.names[j] for j in problem.build(i).coordinates} for i in range(problem.users)]


@pytest.mark.parametrize(
    ("case", "published"), [("14_ieee", "2.0515e+03"), ("24_ieee_rts", "6.1001e+04")]
)
def test_pglibs_published_optima(case, published):
    path = PGLIB / f"pglib_opf_case{case}.m"
    value = mp.solve_centrally(dc_opf(path)).value
    assert f"{value:.4e}" == published
    assert value == pytest.approx(optimum(path.read_text()).cost, rel=1e-8)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([None, 1, 2, 5, 12]))
def test_any_users_have_the_optimum_of_the_model_with_angles(
    tmp_path_factory, seed, islands, users
):
    path = tmp_path_factory.getbasetemp() / "random.m"
    path.write_text(text := random_case(seed, islands=islands, odd=True))
    problem = dc_opf(path, users)
    found = mp.solve_centrally(problem)
    best = optimum(text)
    assert problem.users == (users or 3)
    assert found.value == pytest.approx(best.cost, rel=1e-7)
    assert problem.figures(found.x) == {"objective": pytest.approx(best.cost, rel=1e-7)}
    named = zip(problem.names, found.x, strict=True)
    powers = {name: value for name, value in named if not name.startswith("radians")}
    assert powers == pytest.approx(best.dispatch | best.flows, abs=1e-3)
    assert (f"islands {islands}" in problem.summary) == (islands > 1)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=20))
def test_the_loops_are_a_basis_of_all_circulations(edges):
    ends = np.array(edges, np.int64).reshape(-1, 2)
    loops = short_loops(ends, 8).toarray()
    incidence = np.eye(8)[ends[:, 0]] - np.eye(8)[ends[:, 1]]
    assert not (loops @ incidence).any()
    graph = nx.MultiGraph(edges)
    assert len(loops) == len(edges) - len(graph) + nx.number_connected_components(graph)
    assert not len(loops) or np.linalg.matrix_rank(loops) == len(loops)


def test_the_loops_of_a_lattice_are_its_squares():
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9))
    assert np.diff(short_loops(np.array(lattice.edges), 81).indptr).tolist() == [4] * 64


def test_an_area_holds_its_own_generators_and_few_branches_of_others():
    path = PGLIB / "pglib_opf_case24_ieee_rts.m"
    problem = dc_opf(path)
    held = users_by_name(problem)
    assert "the users are its 4 areas" in problem.summary
    buses = [{name.split()[-1] for name in own if name.startswith("gen")} for own in held]
    assert buses == [{"1", "2"}, {"7"}, {"13", "14", "23"}, {"15", "16", "18", "21", "22"}]
    assert sum(map(len, held)) < 1.3 * problem.dimension
    # A result stores the number of users, and is built again with it.
    assert users_by_name(dc_opf(path, 4)) == held


def test_zones_stand_in_for_areas_and_parts_for_both(write):
    one_area = TRIANGLE.replace("\t2\t1\t0\t230", "\t1\t1\t0\t230")
    zones = dc_opf(write("zones.m", one_area.replace("230\t1", "230\t7", 2)))
    assert "the users are its 2 zones" in zones.summary
    assert {"gen 1 at bus 10", "gen 2 at bus 20"} <= users_by_name(zones)[1]
    path = PGLIB / "pglib_opf_case14_ieee.m"
    parts = dc_opf(path)
    assert "no areas or zones, so the users are 4 parts by METIS" in parts.summary
    assert users_by_name(parts) == users_by_name(dc_opf(path, 4))
    assert dc_opf(write("small.m", one_area)).users == 3
    with pytest.raises(mp.InputError, match="15 users are too many for a grid of 14 buses"):
        dc_opf(path, 15)


def test_limits_that_contradict_each_other_are_refused_by_name(write):
    text = TRIANGLE.replace("70\t0\t0\t0\t0\t1\t-360", "70\t0\t0\t0\t0\t1\t20")
    with pytest.raises(mp.InputError, match=r"case\.m: branch 2 from 10 to 30 cannot keep both"):
        dc_opf(write("case.m", text))
