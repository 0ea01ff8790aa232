"""A checksum of Python objects by their content, which stays the same from one job to the next.

As in joblib and Dask, an object counts as what pickling would keep of it, and arrays count by
their bytes. Unlike there, a user's functions, classes and modules count by their code and by all
that the code refers to. Nothing is pickled, so an open file or a lock is no obstacle: it counts
by its type. Equal checksums are therefore strong evidence of equal objects, and not a proof.
"""

import dis
import functools
import importlib.util
import os
import site
import sys
import types
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, type(...)}
_END = object()
#: Py_TPFLAGS_HEAPTYPE, the flag of a class that was made at run time.
_HEAP_TYPE = 1 << 9
#: These keep a checksum to seconds. Further objects are left out, and arrays count by shape only.
_MOST_OBJECTS = 5 * 10**6
_MOST_BYTES = 2**32
#: Hashing an array of this many bytes is quicker than looking whether it was met before.
_SMALL_BYTES = 1024
#: What Python itself notes in a class. It depends on the lines of the file, or on earlier calls.
_BOOKKEEPING = {"__doc__", "__firstlineno__", "__module__", "__slotnames__", "_abc_impl"}


def checksum(*values: object) -> str:
    """A hex digest of the values; it never raises. It can be compared across versions of Python or
    of mpiprox only if the values are numbers, text and containers of those."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _Walk().through(values)


def data_checksum(value: object, one_of: int) -> str:
    """The same without the code of functions and classes, which would take most of the time. The
    value is `one_of` that many, which share the limits on the walk."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _Walk(with_code=False, one_of=one_of).through(value)


class FunctionChecksum:
    """A running checksum of the values of a user's function of k, to compare when a run resumes.

    The function's wrapper notes each value here as the run asks for it, so that the function need
    not be called a second time.
    """

    def __init__(self) -> None:
        #: Whether values should be noted. Until `extend` is first called, nobody would use them.
        self.is_active = False
        self._noted: dict[int, int] = {}

    def note(self, k: int, value: bytes) -> None:
        self._noted[k] = zlib.crc32(value)

    def extend(self, checksum: int, over: range, call: Callable[[int], object]) -> int:
        """Add the values at the k in `over` to `checksum`. `call(k)` must note a missing value."""
        self.is_active = True
        for k in over:
            if k not in self._noted:
                call(k)
            checksum = zlib.crc32(self._noted.pop(k).to_bytes(4), checksum)
        return checksum


class _Walk:
    """Hashes all that a value holds, depth first. It does not recurse, so any depth will do."""

    def __init__(self, with_code: bool = True, one_of: int = 1) -> None:
        import hashlib  # Not at the top: it loads OpenSSL, which most ranks never need.

        self._hash = hashlib.sha256()
        self._with_code = with_code
        self._most_objects = _MOST_OBJECTS // one_of
        self._bytes_left = _MOST_BYTES // one_of
        #: The objects met so far, which are kept so that their ids stay their own.
        self._seen: dict[int, tuple[int, object]] = {}
        #: Installed packages that extend our classes. They are the user's code too.
        self._plug_ins: set[str] = set()

    def through(self, value: object) -> str:
        stack = [iter([value])]
        for _ in range(self._most_objects):
            value = next(stack[-1], _END)
            if value is not _END:
                if (parts := self._take(value)) is not None:
                    self._text("(")
                    stack.append(iter(parts))
            elif len(stack) > 1:
                self._text(")")
                stack.pop()
            else:
                break
        return self._hash.hexdigest()

    def _text(self, text: str) -> None:
        self._hash.update(text.encode(errors="backslashreplace") + b"\0")

    def _take(self, value: object) -> list[object] | None:
        """Add a value to the hash, or else return its parts."""
        try:
            if type(value) in _PLAIN or isinstance(value, np.generic):
                self._text(repr(value))
            elif type(value) is tuple:
                # Whether two equal tuples are one object is an accident of how they were made.
                return list(value)
            elif id(value) in self._seen:
                self._text(f"again {self._seen[id(value)][0]}")
            else:
                self._seen[id(value)] = len(self._seen), value
                return self._parts(value)
        except Exception:
            self._text(type(value).__qualname__)
        return None

    def _parts(self, value: object) -> list[object]:
        if type(value) is list:
            return list(value)
        if type(value) is dict or isinstance(value, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(value, key=_place_in_a_set)
        if isinstance(value, np.ndarray):
            return self._of_array(value)
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, types.ModuleType):
            names = vars(value) if self._with_code and self._is_own_code(value.__name__) else {}
            return [value.__name__, *(item for item in names.items() if item[0][:2] != "__")]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            return []
        return self._of_instance(value)

    def _of_array(self, array: np.ndarray) -> list[object]:
        parts: list[object] = [str(array.dtype), array.shape, np.ma.getmask(array)]
        if array.dtype.hasobject:
            return [*parts, array.tolist()]
        if array.nbytes <= self._bytes_left:
            self._bytes_left -= array.nbytes
            self._hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return parts

    def _of_function(self, function: types.FunctionType) -> list[object]:
        """A library's function may wrap one of the user's, so its closure counts too."""
        held = [function.__defaults__, function.__kwdefaults__, *_closure(function)]
        if not (self._with_code and self._is_own_code(function.__globals__.get("__name__"))):
            return [function.__qualname__, held]
        outside = function.__globals__
        steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
        names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        used = [outside[name] for name in names if name in outside]
        modules = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        imported = [_sources(module, outside.get("__package__")) for module in modules]
        return [function.__code__, held, vars(function), used, imported]

    def _of_class(self, kind: type) -> list[object]:
        packages = [_package(base.__module__) for base in kind.__mro__]
        if packages[0] != "mpiprox" and "mpiprox" in packages:
            self._plug_ins.add(packages[0])
        if not (self._with_code and self._is_own_class(kind)):
            return [kind.__qualname__]
        members = [item for item in vars(kind).items() if item[0] not in _BOOKKEEPING]
        return [kind.__name__, kind.__bases__, members]

    def _of_instance(self, value: object) -> list[object]:
        kind = type(value)
        package = _package(kind.__module__)
        if package == "scipy" and hasattr(value, "tocsr"):
            csr = value.tocsr()
            return [csr.shape, csr.data, csr.indices, csr.indptr]
        if package == "cvxpy" and hasattr(value, "args"):
            return _of_cvxpy(value)
        if hasattr(kind, "__wrapped__") or "__wrapped__" in getattr(value, "__dict__", ()):
            return [kind, value.__wrapped__]  # type: ignore[attr-defined]
        if kind.__new__ is object.__new__ and (package == "mpiprox" or self._is_own_class(kind)):
            return self._of_attributes(value)
        try:
            pickled = value.__reduce_ex__(4)
        except Exception:
            return self._of_attributes(value)
        if isinstance(pickled, str):
            return [kind, pickled]
        # The last two are iterators over the items of a list and of a dict.
        return [kind, *pickled[:3], *(list(items or ()) for items in pickled[3:5])]

    def _of_attributes(self, value: object) -> list[object]:
        """Plain values and small arrays, of which operators mostly consist, are hashed at once."""
        kind = type(value)
        is_ours = _package(kind.__module__) == "mpiprox"
        parts: list[object] = [] if is_ours else [kind]
        notes: list[object] = [kind.__qualname__]
        numbers = []
        for name, own in attributes_of(value):
            if type(own) in _PLAIN:
                notes += name, own
            elif type(own) is np.ndarray and own.nbytes <= _SMALL_BYTES and own.dtype.kind in "bif":
                notes += name, own.dtype.char, own.shape
                numbers.append(own.tobytes())
            else:
                notes += name, len(parts), "below"
                parts.append(own)
        self._text(repr(notes))
        self._hash.update(b"".join(numbers))
        return parts

    def _is_own_class(self, kind: type) -> bool:
        """A class that `exec` has made may claim to be built in."""
        if kind.__module__ == "builtins":
            return bool(kind.__flags__ & _HEAP_TYPE)
        return self._is_own_code(kind.__module__)

    def _is_own_code(self, module: str | None) -> bool:
        """Whether code is the user's, and not that of Python, of a library or of mpiprox."""
        package = _package(module)
        if package == "mpiprox" or package in sys.builtin_module_names:
            return False
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        return package in ("__main__", *self._plug_ins) or not _is_installed(file)


def _sources(module: str, importing_package: str | None) -> list[bytes]:
    """The files of a user's module or package that a function imports only when it is called."""
    found = importlib.util.find_spec(_package(module)) if module else None
    if found is None and importing_package:
        found = importlib.util.find_spec(_package(importing_package))  # The import is relative.
    if found is None or found.name == "mpiprox":
        return []
    folders = [Path(folder) for folder in found.submodule_search_locations or ()]
    roots = folders or ([Path(found.origin)] if found.has_location and found.origin else [])
    own = [root for root in roots if not _is_installed(str(root))]
    files = [file for root in own for file in root.rglob("*.py")] if folders else own
    return [file.read_bytes() for file in sorted(files)]


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


@functools.cache
def _is_installed(file: str | None) -> bool:
    import sysconfig

    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    prefixes = tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)
    return file is not None and os.path.realpath(file).startswith(prefixes)


def _place_in_a_set(member: object) -> str:
    """A key to sort by, because the order of a set changes from one process to the next."""
    return repr(member) if type(member) in _PLAIN else checksum(member)


def attributes_of(value: object) -> list[tuple[str, object]]:
    """Those in `__dict__` and in `__slots__`, without what the object has worked out and cached."""
    state = object.__getstate__(value)
    tables = state if isinstance(state, tuple) else (state,)
    cached = _cached_properties(type(value))  # type: ignore[arg-type]
    return [item for table in tables if table for item in table.items() if item[0] not in cached]


@functools.lru_cache(256)
def _cached_properties(kind: type) -> set[str]:
    members = {name: own for base in reversed(kind.__mro__) for name, own in vars(base).items()}
    return {name for name, own in members.items() if isinstance(own, functools.cached_property)}


def _closure(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue  # It has no value yet.


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _of_cvxpy(node: Any) -> list[object]:
    """An expression, a constraint or a problem, without CVXPY's serial numbers."""
    if not node.args:
        return [node.shape, node.attributes, node.value if node.is_constant() else None]
    settings = node.get_data() or []
    if hasattr(node, "constr_id"):
        settings = settings[:-1]
    return [type(node).__name__, node.args, settings]
