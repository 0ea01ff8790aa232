"""Experiments as TOML: reading, writing, the files they name, and how two of them differ."""

import numbers
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpiprox.common.errors import InputError
from mpiprox.common.keys import AMONG_HOLDERS, KEYS, ValueKind
from mpiprox.experiment.parts import label, own_code
from mpiprox.network.compression import Compressor
from mpiprox.network.families import FAMILIES
from mpiprox.runtime.algorithm import Algorithm
from mpiprox.runtime.method import Method

#: An experiment's keys by name, as TOML or a user gives them.
Settings = dict[str, Any]

_FILE_OPTIONS = {"test", "file", "per_user", "dealt"}
_FILE_KEYS = _FILE_OPTIONS | {
    name for name, key in KEYS.items() if key.kind is ValueKind.FILE or key.names_file
}
_GRAPH_KEYS = {"network", "graphs"}
_LARGEST_EXPERIMENT = 2**24


def read_settings(path: Path) -> Settings:
    """The keys of an experiment file, with its file names taken from its own folder."""
    import tomllib

    from mpiprox.readers.text import Text, first_bytes, reading

    with reading(path, "TOML"):
        if first_bytes(path, 4) == b"\x89HDF":
            from mpiprox.results.stored_study import StoredStudy

            with StoredStudy(path, verify=True) as result:
                settings = result.settings()
            refuse_code(settings)
            return settings
        if path.stat().st_size > _LARGEST_EXPERIMENT:
            raise InputError("an experiment file is at most 16 MiB; give data with --data")
        try:
            return anchored(tomllib.loads(Text(path).whole()), path.parent)
        except tomllib.TOMLDecodeError:
            Text(path, exact=True).whole()  # It names the line, if the encoding is at fault.
            raise


def refuse_code(stored_settings: Settings) -> None:
    def refuse(source: str) -> str:
        raise InputError(
            f"the experiment names Python code ({source}), and code named by a result file is "
            "never run; use the experiment's own TOML file (for a reference, with --experiment)"
        )

    _visit(stored_settings, str, refuse)


def anchored(settings: Settings, folder: Path) -> Settings:
    """The settings with every file name made absolute."""

    def absolute(name: str) -> str:
        return os.path.abspath(folder / os.path.expanduser(name))

    return _visit(
        settings, absolute, lambda source: absolute(source) if source.endswith(".py") else source
    )


def named_files(settings: Settings) -> list[Path]:
    found: list[str] = []

    def note(name: str) -> str:
        found.append(name)
        return name

    _visit(settings, note, note)
    # A user's own code may take a file under any option.
    found += [
        text for text in flattened(settings).values() if isinstance(text, str) and "." in text
    ]
    return [Path(name) for name in dict.fromkeys(found) if os.path.isfile(name)]


def _visit(
    value: Any, on_file: Callable[[str], str], on_code: Callable[[str], str], key: str = ""
) -> Any:
    """A copy with each file name, and each source of a user's code, passed through a function."""
    if isinstance(value, dict):
        return {
            inner: _visit(item, on_file, on_code, _key_within(key, inner))
            for inner, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_visit(item, on_file, on_code, key) for item in value]
    if isinstance(value, os.PathLike):
        return on_file(os.fspath(value))
    if not isinstance(value, str):
        return value
    if key not in _FILE_KEYS and (code := own_code(value)):
        return f"{on_code(code[0])}:{code[1]}"
    is_graph_file = key in _GRAPH_KEYS and value not in (*FAMILIES, AMONG_HOLDERS)
    if key in _FILE_KEYS or (is_graph_file and (os.path.exists(value) or {".", "/"} & set(value))):
        return on_file(value)
    return value


def _key_within(outer: str, inner: str) -> str:
    """A part's name stands under the part's key. A sweep's keys may be dotted."""
    *_, last = outer, *(word for word in str(inner).split(".") if word != "name")
    return last


def plain(value: Any) -> Any:
    """Settings as TOML can hold them: an object leaves its name, and a method or a compressor its
    numbers."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    attributes = vars(value) if isinstance(value, Algorithm | Method | Compressor) else {}
    numeric = {key: item for key, item in attributes.items() if isinstance(item, numbers.Real)}
    return {"python": label(value), **plain(numeric)}


def names_code(setting: object) -> bool:
    """Whether a stored setting is a Python object or a user's code, or has one as an option."""
    if isinstance(setting, dict):
        return "python" in setting or any(map(names_code, setting.values()))
    if isinstance(setting, list):
        return any(map(names_code, setting))
    return own_code(setting) is not None


def as_toml(settings: Settings) -> str:
    import tomli_w

    return tomli_w.dumps(settings)


def digest(path: Path) -> str:
    import hashlib

    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def by_content(settings: Settings, digests: Mapping[str, Any]) -> Settings:
    """With each file's name replaced by its digest."""

    def lookup(name: str) -> str:
        return digests.get(name, name)

    return _visit(settings, lookup, lookup)


def difference(
    old: Settings, old_digests: dict[str, str], new: Settings, digests: dict[str, str]
) -> str | None:
    """The first thing that differs. A file is the same if its content is, wherever it lies."""
    before = flattened(old)
    after = flattened(new)
    same = flattened(by_content(old, old_digests)), flattened(by_content(new, digests))
    for key in sorted(before | after, key=lambda key: key in ("users", "dimension")):
        if same[0].get(key) != same[1].get(key):
            if before.get(key) == after.get(key):
                return f"the content of {key} ({after[key]}) has changed"
            was, now = (repr(side[key]) if key in side else "unset" for side in (before, after))
            return f"{key} was {was}, and is now {now}"
    changed = [name for name, digest in digests.items() if old_digests.get(name, digest) != digest]
    return f"the content of {changed[0]} has changed" if changed else None


def flattened(settings: Settings, prefix: str = "") -> Settings:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[(prefix + key).removesuffix(".name")] = value
    return flat
