import re
import runpy

import numpy as np
import pytest
from commands import ROOT, assert_same_bits, python, run, succeed

import mpiprox as mp


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_an_example_nears_the_optimum_and_prints_the_same_on_four_ranks(script, capsys):
    names = runpy.run_path(str(script))
    assert succeed(python(script, ranks=4)).stdout == capsys.readouterr().out != ""
    answer = mp.add_reference(names["result"], names["problem"])["primal-dual"]
    assert abs(answer.gap[-1]).max() < 1e-3
    assert answer.worst_distance < 1e-2


def test_the_experiment_file(tmp_path):
    succeed(
        run(
            file := ROOT / "examples" / "failing_links.toml", "--output", tmp_path / "r.h5", ranks=2
        )
    )
    assert_same_bits(tmp_path / "r.h5", mp.Experiment.from_file(file).run())


def test_the_tutorials_python_runs_as_printed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S
    ):
        exec(code, names)
    assert np.isfinite(names["run"].x).all()
    assert names["result"]["primal-dual"].worst_distance < 1e-4
