"""The options of a run's method and step, by which tables tell it from other runs of the method."""

import numbers
import textwrap
from collections.abc import Mapping

import numpy as np

from mpiprox.experiment.parts import label

_LONGEST_VALUE = 40


def options_as_text(built: object, given: Mapping[str, object]) -> dict[str, str]:
    """The attributes of a method or a step rule that has not run yet, and the options that it was
    built with. Private attributes count only if there is nothing else."""
    attributes = getattr(built, "__dict__", {})
    options = {name: value for name, value in attributes.items() if not name.startswith("_")}
    options = {**options, **given} or attributes
    return {name.lstrip("_"): _as_text(value) for name, value in options.items()}


def _as_text(value: object) -> str:
    """As on the command line. An object leaves only its name."""
    if value is None:
        return "default"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Integral | str):
        return str(value)
    if isinstance(value, numbers.Real):
        return f"{float(value):.12g}"
    if isinstance(value, np.ndarray):
        return _as_text(value.flat[:_LONGEST_VALUE].tolist())
    if isinstance(value, list | tuple):
        items = ", ".join(map(_as_text, value[:_LONGEST_VALUE]))
        return f"[{textwrap.shorten(items, _LONGEST_VALUE, placeholder=' …')}]"
    return label(value)
