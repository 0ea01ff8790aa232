"""Telling whether two things are the same by their content, from one job to the next."""

import functools
import numbers
import types
from typing import Any

import numpy as np

_NOT_THE_USERS = "mpiprox", "builtins", "numpy", "scipy", "cvxpy", "typing", "abc"


def checksum(*values: Any) -> str:
    """Of numbers, text, arrays, containers, the attributes of objects, and the code of a user's
    functions and classes. Anything else counts only by its type."""
    walk = _Walk()
    walk.add(values)
    return walk.hash.hexdigest()


class _Walk:
    def __init__(self) -> None:
        import hashlib  # Not at the top: it loads OpenSSL, which most ranks never need.

        self.hash = hashlib.sha256()
        #: The objects met so far, which are kept so that their ids stay their own.
        self._seen: dict[int, tuple[int, Any]] = {}

    def add(self, value: Any) -> None:
        if value is None or isinstance(value, numbers.Number | str | bytes | range | np.generic):
            self._text(repr(value))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self._text(f"{value.dtype}{value.shape}")
            self.hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif id(value) in self._seen:
            self._text(f"again {self._seen[id(value)][0]}")
        else:
            # Whether two equal containers are one object is an accident of how they were made.
            is_container = isinstance(value, tuple | frozenset)
            if not is_container:
                self._seen[id(value)] = len(self._seen), value
            self._text("(")
            for part in _parts(value):
                self.add(part)
            self._text(")")

    def _text(self, text: str) -> None:
        self.hash.update(text.encode(errors="backslashreplace") + b"\0")


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return list(value.items())
    if hasattr(value, "tocsr") and not isinstance(value, type):
        rows = value.tocsr()
        return [rows.shape, rows.data, rows.indices, rows.indptr]
    if type(value).__module__.startswith("cvxpy.") and hasattr(value, "args"):
        return _of_cvxpy(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type | types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _NOT_THE_USERS:
            return [value.__qualname__]
        return _of_class(value) if isinstance(value, type) else _of_function(value)
    # What an object has worked out and cached is no part of what it is.
    attributes = {
        name: own
        for name, own in getattr(value, "__dict__", {}).items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }
    return [type(value), attributes]


def _of_cvxpy(node: Any) -> list[Any]:
    """An expression or a constraint, without the serial numbers that CVXPY gives them."""
    if not node.args:
        return [node.shape, node.value if node.is_constant() else None]
    settings = node.get_data() or []
    if hasattr(node, "constr_id"):
        settings = settings[:-1]
    return [type(node).__name__, node.args, settings]


def _of_class(kind: type) -> list[Any]:
    functions = [own for own in vars(kind).values() if isinstance(own, types.FunctionType)]
    return [kind.__name__, kind.__bases__, functions]


def _of_function(function: types.FunctionType) -> list[Any]:
    """With the values that it uses from outside, except lists and dicts, which may be logs."""
    used = [function.__globals__.get(name) for name in _names_in(function.__code__)]
    for cell in function.__closure__ or ():
        try:
            used.append(cell.cell_contents)
        except ValueError:
            continue  # It has no value yet.
    constants = [value for value in used if not isinstance(value, list | dict | set)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, constants]


def _names_in(code: types.CodeType) -> list[str]:
    inner = [own for own in code.co_consts if isinstance(own, types.CodeType)]
    return [*code.co_names, *(name for own in inner for name in _names_in(own))]
