import re
import runpy

import numpy as np
import pytest
from commands import ROOT, assert_same_bits, python, run, succeed

import mpiprox as mp

COMPARISON = ROOT / "examples" / "compare_methods.py"
APPLICATIONS = sorted(set((ROOT / "examples").glob("*.py")) - {COMPARISON})


@pytest.mark.parametrize("script", APPLICATIONS, ids=lambda path: path.stem)
def test_an_example_nears_the_optimum_and_prints_the_same_on_four_ranks(script, capsys):
    names = runpy.run_path(str(script))
    assert succeed(python(script, ranks=4)).stdout == capsys.readouterr().out != ""
    answer = mp.add_reference(names["result"], names["problem"])["primal-dual"]
    assert abs(answer.gap[-1]).max() < 1e-3
    assert answer.worst_distance < 1e-2


def test_the_comparison_draws_every_standard_method(tmp_path):
    printed = succeed(python(COMPARISON, ranks=2, cwd=tmp_path)).stdout
    errors = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}
    assert (len(errors), max(errors.values()) < 0.3) == (7, True)
    assert {name for name, error in errors.items() if error > 1e-6} == {"dgd", "choco"}
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def run_page(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S):
        exec(code, names)
    return names


def test_the_manuals_own_methods_are_the_built_in_ones():
    names = run_page("own-methods.md")
    own, built_in = names["result"].values()
    assert own.x.tobytes() == built_in.x.tobytes()
    assert own.bits[-1] == built_in.bits[-1] == 2 * names["halved"]["Tracking-0.05"].bits[-1]


def test_the_manuals_bakery():
    names = run_page("solving.md")
    assert names["run"].named_solution == pytest.approx({"bread": 6, "cake": 4}, rel=1e-5)
    assert names["run"].multipliers(1) == pytest.approx([7 / 3, 1 / 3], rel=1e-5)
    assert names["later"]["pdhg"].solution_value == pytest.approx(-38 - 1 / 3, rel=1e-5)


def test_the_experiment_file(tmp_path):
    succeed(
        run(
            file := ROOT / "examples" / "failing_links.toml", "--output", tmp_path / "r.h5", ranks=2
        )
    )
    assert_same_bits(tmp_path / "r.h5", mp.Experiment.from_file(file).run())


def test_the_tutorials_python_runs_as_printed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("tutorial.md")
    assert np.isfinite(names["run"].x).all()
    assert names["result"]["pdhg"].worst_distance < 1e-4
