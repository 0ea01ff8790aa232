"""The options of a run's method and step, by which tables tell it from other runs of the method."""

import dataclasses
import numbers
import textwrap
from collections.abc import Mapping

import numpy as np

from mpiprox.common.checksums import attributes_of
from mpiprox.experiment.parts import label

_LONGEST_VALUE = 40
_MOST_IN_A_BUNDLE = 50


def options_as_text(built: object, given: Mapping[str, object]) -> dict[str, str]:
    """The attributes of a method or a step rule that has not run yet, and the options that it was
    built with. Private attributes count only if there is nothing else."""
    attributes = _attributes(built)
    options = {name: value for name, value in attributes.items() if not name.startswith("_")}
    found = {}
    for name, value in ({**options, **given} or attributes).items():
        # Settings that are kept together count one by one, so that a label names only the odd one.
        is_bundle = isinstance(value, dict) or dataclasses.is_dataclass(type(value))
        inner = list(_attributes(value).items())[:_MOST_IN_A_BUNDLE] if is_bundle else []
        for key, own in [(f"{name}.{key}", own) for key, own in inner] or [(name, value)]:
            try:
                found[key.lstrip("_")] = _as_text(own)
            except Exception:  # A label is no reason to end a run.
                found[key.lstrip("_")] = type(own).__name__
    return found


def _attributes(holder: object) -> dict[str, object]:
    if isinstance(holder, dict):
        return holder
    return dict(attributes_of(holder))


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
