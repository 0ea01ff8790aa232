"""Reading what earlier files hold in another form, or not at all."""

import tomllib
from typing import Any

import h5py
import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.counters import UNKNOWN
from mpiprox.parallel.exchange import past_name
from mpiprox.readers.options import SheetOptions


def counts_by_record(run: h5py.Group, name: str) -> Ints:
    if name in run:
        return run[name][()]
    return _derived(run, name, run["iteration"][()], run["messages"][()])


def total(run: h5py.Group, name: str) -> int:
    """A count at the run's last iteration."""
    if total_name(name) in run.attrs:
        return int(run.attrs[total_name(name)])
    return int(_derived(run, name, run.attrs["iterations"], run.attrs["user_messages"]))


def total_name(count: str) -> str:
    return "user_messages" if count == "messages" else f"total_{count}"


def _derived(run: h5py.Group, name: str, iterations: Ints, messages: Ints) -> Ints:
    """In format 1 every iteration was one round, and every message an estimate."""
    if name == "rounds":
        return iterations
    if name == "bits":
        return messages * 64 * run["x"].shape[2]
    return np.full_like(iterations, UNKNOWN)


def checkpoint_parts(checkpoint: h5py.Group, run: h5py.Group) -> dict[str, h5py.Group]:
    renamed = {"past_x": past_name(0, False, "float64", run["x"].shape[-1])}
    return {renamed.get(name, name): part for name, part in checkpoint.items()}


def settings(file: h5py.File, takes_steps: bool | None = None) -> dict[str, Any]:
    """The stored experiment. Format 1 held the default steps, and steps that no method took.

    Whether any method `takes_steps` is worked out from their names if it is not given.
    """
    stored = tomllib.loads(file.attrs["experiment"])
    if file.attrs["format_version"] > 1:
        return stored
    if takes_steps is None:
        names = {p.get("name") if isinstance(p, dict) else p for p in stored["algorithm"]}
        takes_steps = names != {"primal-dual"}
    if not takes_steps:
        stored |= {"step_offset": 1.0, "step_power": 1.0}
    if not takes_steps or stored["step"] == [1, 0.001]:
        del stored["step"]
    return stored


def with_new_hints(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases' readers guessed where today's ask, so answers may be added."""
    settings = dict(old)
    for key in old.keys() & {"problem", "network", "schedule"}:
        if not isinstance(new.get(key), dict):
            continue
        answered = new[key].keys() & {*SheetOptions.__annotations__, "form"}
        if answered:
            stored = old[key] if isinstance(old[key], dict) else {"name": old[key]}
            settings[key] = {name: new[key][name] for name in answered} | stored
    return settings


def tolerance(run: h5py.Group) -> float:
    """The one that the run was last given; 0 for none."""
    if "tolerance" in run.attrs:
        return float(run.attrs["tolerance"])
    return tomllib.loads(run.file.attrs["experiment"]).get("tolerance", 0.0)


def step_name(run: h5py.Group) -> str:
    """Earlier runs have it only in their name."""
    if "step_name" in run.attrs:
        return run.attrs["step_name"]
    return run.name.rpartition("/")[2].removeprefix(run.attrs["algorithm"]).removeprefix("-")


def seconds_by_record(run: h5py.Group) -> Floats:
    if "record_seconds" in run.attrs:
        return run.attrs["record_seconds"]
    return np.full(len(run["iteration"]), np.nan)


def metric_history(run: h5py.Group) -> dict[str, Floats]:
    if "metric_values" not in run:
        return {}
    return dict(zip(run["metric_name"].asstr()[()], run["metric_values"][()].T, strict=True))
