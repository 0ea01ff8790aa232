"""From the lists of a sweep to the experiment of each combination."""

import dataclasses
import itertools
import math
import numbers
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpiprox.common.errors import InputError, unknown
from mpiprox.common.keys import KEYS, Keys, Part, ValueKind, key_meant
from mpiprox.experiment.parts import label, listed, own_code, split
from mpiprox.experiment.runs import takes_steps
from mpiprox.views.cases import Label, Labels

MOST_COMBINATIONS = 100_000


class Combination(NamedTuple):
    """One point of the grid."""

    #: The value of each swept key, as tables show it.
    labels: Labels
    #: The whole experiment, with those values put in.
    keys: Keys

    def named(self, error: Exception) -> str:
        """The error's message, led by the values that say which combination it is about."""
        values = ", ".join(f"{key} = {value}" for key, value in self.labels.items())
        return f"with {values}: {error}" if values else str(error)


class Grid:
    """All combinations, with the last key changing fastest. Each is made when it is asked for."""

    def __init__(self, base: Keys, values: object) -> None:
        self._base = base
        self._values = swept_values(values)
        self._labels = {key: labels_of(key, own) for key, own in self._values.items()}
        count = math.prod(map(len, self._values.values()))
        if count > MOST_COMBINATIONS:
            raise InputError(
                f"the sweep has {count:,} combinations; the limit is {MOST_COMBINATIONS:,}"
            )
        self._indices = list(itertools.product(*(range(len(own)) for own in self._values.values())))

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, number: int) -> Combination:
        indices = dict(zip(self._values, self._indices[number], strict=True))
        combination = Combination(
            {key: self._labels[key][n] for key, n in indices.items()}, self._base
        )
        try:
            # Set a part before its options: `network` before `network.degree`.
            for key in sorted(indices, key=lambda key: key.count(".")):
                keys = _changed(combination.keys, key, self._values[key][indices[key]])
                combination = combination._replace(keys=keys)
            if {"step", "algorithm"} <= indices.keys() and not takes_steps(combination.keys):
                del combination.labels["step"]
                return combination._replace(keys=dataclasses.replace(combination.keys, step=None))
        except InputError as error:
            raise InputError(combination.named(error)) from None
        return combination


def swept_values(given: object, prefix: str = "") -> dict[str, list[Any]]:
    """The checked lists by dotted name. Nested tables, which TOML makes of dotted names that are
    not in quotes, are flattened."""
    if not isinstance(given, Mapping):
        raise InputError("a sweep is a table of lists, such as seed = [0, 1, 2]")
    found: dict[str, list[Any]] = {}
    for name, values in given.items():
        key = f"{prefix}{name}"
        _require_sweepable(key)
        if isinstance(values, Mapping):
            found |= swept_values(values, f"{key}.")
            continue
        own = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(own, list | tuple | range) or not len(own):
            raise InputError(f"the sweep's {key} is {values!r}; it must be a list of values")
        if len(own) > MOST_COMBINATIONS:
            raise InputError(f"the sweep's {key} has more than {MOST_COMBINATIONS:,} values")
        if key in ("algorithm", "step") and any(isinstance(value, list | tuple) for value in own):
            raise InputError(f"each value of the sweep's {key} must be one {key}, and not a list")
        found[key] = list(own)
    return found


def _require_sweepable(dotted: str) -> None:
    key, _, option = dotted.partition(".")
    if key not in KEYS:
        raise unknown("key in the sweep", key, KEYS, key_meant(key))
    if KEYS[key].of_job:
        raise InputError(f"{key} does not change a result, so it cannot be swept")
    if option and KEYS[key].kind not in (ValueKind.PART, ValueKind.PARTS, ValueKind.STEPS):
        raise InputError(f"the sweep names {dotted}, but {key} has no options")


def _changed(keys: Keys, dotted: str, value: Any) -> Keys:
    """A copy with one key, or one option of a key, set to the value."""
    key, *path = dotted.split(".")
    old = getattr(keys, key)
    if path:
        value = _with_option(old, path, value, key)
    elif isinstance(old, dict) and isinstance(value, str) and old.get("name") == value:
        value = old  # As with flags, the same name keeps its options.
    return dataclasses.replace(keys, **{key: value})


def _with_option(part: Part, path: list[str], value: object, where: str) -> Part:
    """A copy of a part, or of a list of parts, with the option at `path` set to the value.

    In a list, the path may first name one of the parts. `where` is the dotted name so far.
    """
    if not path:
        return value
    if part is None or (isinstance(part, list | tuple) and not part):
        raise InputError(f"the sweep sets {where}.{'.'.join(path)}, but no {where} is given")
    if not isinstance(part, list | tuple):
        own = part if isinstance(part, dict) else {"name": part}
        inner = _with_option(own.get(path[0]), path[1:], value, f"{where}.{path[0]}")
        return own | {path[0]: inner}
    names = [label(split(each, where)[0]) for each in part]
    if len(path) > 1 and path[0] in names:
        chosen, *path = path
    elif len(part) == 1:
        chosen = names[0]
    else:
        example = ".".join([where, names[0], path[-1]])
        raise InputError(f'{where} has several parts; say whose option is swept, as in "{example}"')
    return [
        _with_option(each, path, value, where) if name == chosen else each
        for name, each in zip(names, part, strict=True)
    ]


def labels_of(key: str, values: list[Any]) -> list[Label]:
    """A distinct label for each value. Files go by their short names, if those differ."""
    for is_short in True, False:
        labels = [_label(value, is_short) for value in values]
        if len(set(labels)) == len(labels):
            return labels
    seen: dict[Label, int] = {}
    for place, (value, own) in enumerate(zip(values, labels, strict=True)):
        seen[own] = seen.get(own, 0) + 1
        if seen[own] > 1 and isinstance(value, str | numbers.Real):
            raise InputError(f"the sweep's {key} lists {value!r} twice")
        if seen[own] > 1:
            labels[place] = f"{own} ({seen[own]})"
    return labels


def _label(value: object, is_short: bool) -> Label:
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if value is None:
        return "default"
    if isinstance(value, dict):
        options = dict(value)
        name = options.pop("name", None) or options.pop("file", None)
        words = [f"{option}={_label(item, is_short)}" for option, item in options.items()]
        return " ".join(words if name is None else [str(_label(name, is_short)), *words])
    if isinstance(value, list | tuple):
        return " + ".join(str(_label(item, is_short)) for item in listed(value)) or "none"
    if not isinstance(value, str | os.PathLike):
        name = getattr(value, "name", None)
        return name if isinstance(name, str) and name else label(value)
    text = os.fspath(value)
    if is_short and own_code(text):
        return label(text)
    return os.path.basename(text) if is_short and os.path.isabs(text) else text
