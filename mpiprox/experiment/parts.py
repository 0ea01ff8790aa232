"""Parts of an experiment that are given by name, the user's own code among them."""

import functools
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from mpiprox.common.errors import InputError, unknown
from mpiprox.common.keys import Part
from mpiprox.experiment.options import call_with

_MODULE = re.compile(r"[A-Za-z_][\w.]*")


def split(part: Part, what: str) -> tuple[Any, dict[str, Any]]:
    """The part's name, or the object itself; and its options."""
    if not isinstance(part, dict):
        return os.fspath(part) if isinstance(part, os.PathLike) else part, {}
    if "python" in part:
        raise InputError(
            f"the {what} was a Python object, which a result file cannot hold; use its script"
        )
    options = dict(part)
    if "name" not in options and "file" in options:
        return os.fspath(options.pop("file")), options
    if "name" not in options:
        raise InputError(f"the {what} needs a `name`; it has {', '.join(options) or 'no keys'}")
    return split(options.pop("name"), what)[0], options


def listed(parts: Part) -> list[Any]:
    return list(parts) if isinstance(parts, list | tuple) else [parts]


def own_code(name: object) -> tuple[str, str] | None:
    """The file or module, and the name in it, if `name` has the form FILE.py:NAME."""
    source, _, attribute = name.rpartition(":") if isinstance(name, str) else ("", "", "")
    is_source = source.endswith(".py") or _MODULE.fullmatch(source)
    return (source, attribute) if is_source and attribute.isidentifier() else None


def find(name: Any, what: str, known: Mapping[str, Any]) -> Any:
    """What a name stands for; an object stands for itself."""
    if not isinstance(name, str):
        return name
    if name in known:
        return known[name]
    if not (code := own_code(name)):
        raise unknown(what, name, known)
    names = vars(_module(code[0]))
    if code[1] not in names:
        raise InputError(
            f"{code[0]}: {unknown('name', code[1], (n for n in names if n[0] != '_'))}"
        )
    return names[code[1]]


def built_in(name: Any, what: str, known: Mapping[str, str]) -> Any:
    """As `find`, with the known ones given as "module:attribute" within the package."""
    if isinstance(name, str) and name in known:
        module, attribute = known[name].split(":")
        return getattr(importlib.import_module(f"mpiprox.{module}"), attribute)
    return find(name, what, known)


def function_of_k(
    part: Part, what: str, known: Mapping[str, Any], iterations: int
) -> Callable[[int], Any]:
    """A user's function, with its options filled in, or an instance of a user's class."""
    name, options = split(part, what)
    found = find(name, what, known)
    if inspect.isclass(found):
        found = call_with(found, f"{what} {label(name)}", options)
        options = {}
    if not callable(found):
        raise InputError(f"the {what} is {found!r}; it must be a name, or a function of k")

    def at(k: int) -> Any:
        try:
            return found(k, **options)
        except LookupError:
            # Checks look ahead, perhaps past the end of a table that covers just the run.
            if not 0 < iterations <= k:
                raise
            return found(k % iterations, **options)

    return at


def label(name: object) -> str:
    """A short name for messages and for runs."""
    if isinstance(name, str):
        return code[1] if (code := own_code(name)) else name
    return getattr(name, "__name__", type(name).__name__).strip("<>")


def _module(source: str) -> ModuleType:
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"{source}: no such file")
        return _run_file(source, Path(source).stat().st_mtime_ns)
    try:
        return importlib.import_module(source)
    except ModuleNotFoundError as error:
        raise InputError(f"cannot import {source}: {error}") from None


@functools.cache
def _run_file(path: str, version: int) -> ModuleType:
    """`version` is only part of the key of the cache, so that a notebook sees its edits."""
    spec = importlib.util.spec_from_file_location(f"mpiprox_own_{Path(path).stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
