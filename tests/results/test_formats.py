"""Files that earlier releases wrote open whole, and their checkpoints go on."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w

import mpiprox as mp
from tests.helpers.commands import RELEASED


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("format_*/**/*.h5")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_every_stored_value_loads_unchanged(path):
    result = mp.load(path)
    assert result.format_version == int(path.relative_to(RELEASED).parts[0].removeprefix("format_"))
    with h5py.File(path, locking=False) as file:
        assert sorted(result) == sorted(file["runs"])
        for name, stored in file["runs"].items():
            for key, value in {**stored, **stored.attrs}.items():
                if key != "metrics":
                    np.testing.assert_array_equal(getattr(result[name], key), value)


def test_a_stored_sweep_opens_and_is_known_to_be_finished(tmp_path):
    folder = Path(shutil.copytree(RELEASED / "format_2" / "sweep", tmp_path / "sweep"))
    before = {path.name: path.read_bytes() for path in folder.glob("*.h5")}
    assert mp.load(folder).summary().status.tolist() == ["completed", "diverged"]
    mp.sweep(folder / "sweep.toml", output=folder)
    assert {path.name: path.read_bytes() for path in folder.glob("*.h5")} == before


@pytest.mark.slow
def test_a_result_of_format_1_has_its_figures_and_repeats(tmp_path):
    result = mp.load(RELEASED / "format_1" / "result.h5")
    assert result.reference.value == pytest.approx(1.575893295)
    assert result["primal-dual"].gap[-1] == pytest.approx([0.00349664, -0.02685331], abs=1e-8)
    assert "rate propositions" in mp.write_report(result, tmp_path / "report").read_text()
    old, repeated = result["proximal-1"], mp.Experiment.from_file(result.path).run()["proximal-1"]
    for dataset in [*old.group, "rounds", "bits"]:
        np.testing.assert_allclose(getattr(old, dataset), getattr(repeated, dataset), atol=1e-12)
    assert old.proxes.tolist() == [-1] * 5


@pytest.mark.parametrize("file", ["format_1/checkpoint.h5", "format_1/result.h5"])
def test_a_checkpoint_keeps_its_records_and_converges(tmp_path, file):
    path, old = (
        Path(shutil.copy(RELEASED / file, tmp_path)),
        mp.load(RELEASED / file)["primal-dual"],
    )
    mp.Experiment.from_file(path, output=path, resume=True, iterations=4000).run()
    resumed = mp.add_reference(path)["primal-dual"]
    np.testing.assert_array_equal(resumed.objective[: len(old.iteration)], old.objective)
    assert old.status != "optimality-conditions-met"
    assert resumed.worst_distance < 1e-4
    assert (resumed.rounds[-1], resumed.proxes[-1]) == (4000, -1)


@pytest.mark.parametrize("file", ["solvers.h5", "links.h5"])
def test_a_checkpoint_of_format_2_keeps_its_counts_and_converges(tmp_path, file):
    source = RELEASED / "format_2" / file
    path, old = Path(shutil.copy(source, tmp_path)), mp.load(source)
    mp.Experiment.from_file(path, output=path, resume=True, iterations=2000).run()
    for name, resumed in mp.add_reference(path).items():
        np.testing.assert_array_equal(resumed.bits[: len(old[name].bits)], old[name].bits)
        assert abs(resumed.gap[-1]).max() < 1e-5 < abs(mp.load(path)[name].gap[0]).min()


def test_a_checkpoint_of_nids_goes_on_without_the_z_that_a_smooth_problem_does_not_need(tmp_path):
    path = Path(shutil.copy(RELEASED / "format_2" / "smooth.h5", tmp_path))
    repeated = mp.Experiment.from_file(path, iterations=20).run()["nids"]
    resumed = mp.Experiment.from_file(path, output=path, resume=True, iterations=20).run()["nids"]
    np.testing.assert_allclose(resumed.x, repeated.x, rtol=1e-12)
    assert resumed.worst_disagreement[-1] > 1e-6


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_resumes_with_the_answer_to_a_new_question(tmp_path, write, version):
    ring = write("ring.csv", "0,1\n1,2\n2,0\n")
    keys = {"dimension": 2, "samples": 1, "step": 1, "output": tmp_path / "r.h5", "resume": True}
    network = {"name": str(ring), "header": False}
    mp.Experiment(network=network, iterations=3, **keys).run()
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        settings = tomllib.loads(file.attrs["experiment"]) | {"network": str(ring)}
        file.attrs["experiment"] = tomli_w.dumps(settings)
    with pytest.raises(mp.InputError, match="cannot resume"):
        mp.Experiment(network=network, iterations=5, **keys).run()
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["format_version"] = version
        del file.attrs["begun_by"]
        file.attrs["package"] = "mpiprox 0.1.0"
    assert mp.Experiment(network=network, iterations=5, **keys).run()["proximal-1"].iterations == 5
