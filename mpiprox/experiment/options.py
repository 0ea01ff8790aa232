"""Checking what a user wrote against the parameters of the function that is to receive it."""

import collections.abc
import functools
import inspect
import numbers
import os
import sys
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from mpiprox.common.errors import InputError, unknown

#: A type, or something like `list[int] | None`.
Annotation = Any

_WORDS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    Path: "a file name",
}
_MISFIT = object()
# Some of our annotations are text, which keeps `help` short.
_remembered_signature: Any = functools.lru_cache(256)(
    functools.partial(inspect.signature, eval_str=True)
)


def conformed(name: str, value: object, annotation: Annotation) -> Any:
    """The value as the annotated type. Annotations other than plain ones accept anything."""
    if (result := _converted(value, annotation)) is _MISFIT:
        raise InputError(f"{name} is {value!r}; it must be {_described(annotation)}")
    return result


def _converted(value: Any, annotation: Annotation) -> Any:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        tried = (_converted(value, choice) for choice in arguments)
        return next((result for result in tried if result is not _MISFIT), _MISFIT)
    if origin is Literal:
        return value if isinstance(value, str) and value in arguments else _MISFIT
    if origin in (list, collections.abc.Sequence):
        if not isinstance(value, list | tuple | range):
            return _MISFIT
        items = [_converted(item, arguments[0]) for item in value]
        return _MISFIT if any(item is _MISFIT for item in items) else items
    if annotation in (int, float):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        fits = is_number and abs(value) < 1e308 and (annotation is float or value == int(value))
        return annotation(value) if fits else _MISFIT
    if annotation is Path:
        return Path(value) if isinstance(value, str | os.PathLike) else _MISFIT
    if annotation in (bool, str, type(None)):
        return value if isinstance(value, annotation) else _MISFIT
    return value


def _described(annotation: Annotation) -> str:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in (list, collections.abc.Sequence):
        return "a list" + (f", each {_described(arguments[0])}" if arguments[0] is not Any else "")
    if origin:
        return " or ".join(_described(choice) for choice in arguments if choice is not type(None))
    return _WORDS.get(annotation, "something else")


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    is_ours = str(getattr(function, "__module__", "")).startswith("mpiprox.")
    # `inspect` would parse the text of object's own signature, which takes milliseconds.
    if is_ours and inspect.isclass(function) and function.__init__ is object.__init__:
        return {}
    is_constant = is_ours and (inspect.isfunction(function) or inspect.isclass(function))
    return (_remembered_signature if is_constant else _users_signature)(function).parameters


def _users_signature(function: Callable[..., Any]) -> inspect.Signature:
    """From Python 3.14 annotations are evaluated when they are read, and valid code may have ones
    that cannot be, such as names that are imported only for type checking."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        try:
            return inspect.signature(function, annotation_format=Format.FORWARDREF)
        except Exception:
            return inspect.signature(_unannotated(function))
    return inspect.signature(function)


def _unannotated(function: Any) -> Callable[..., Any]:
    """Something with the same parameters. `inspect` has no way to leave annotations unread."""
    if inspect.ismethod(function):
        return types.MethodType(_unannotated(function.__func__), function.__self__)
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return functools.partial(_unannotated(function.func), *function.args, **function.keywords)
    if not inspect.isfunction(function):
        method = function.__init__ if inspect.isclass(function) else type(function).__call__
        return types.MethodType(_unannotated(method), function)
    bare = types.FunctionType(function.__code__, {}, closure=function.__closure__)
    bare.__defaults__ = function.__defaults__
    bare.__kwdefaults__ = function.__kwdefaults__
    return bare


def _unpacked_options(annotation: Annotation) -> dict[str, Any] | None:
    """The types by name, for `**options: Unpack[SomeTypedDict]`; None if any name is taken."""
    arguments = typing.get_args(annotation)
    if not (arguments and hasattr(arguments[0], "__required_keys__")):
        return None
    declared = arguments[0]
    try:
        return typing.get_type_hints(declared)
    except Exception:  # Its types may be known only to a type checker.
        return dict.fromkeys(sorted(declared.__required_keys__ | declared.__optional_keys__))


def call_with(
    function: Callable[..., Any], what: str, options: dict[str, Any], **context: Any
) -> Any:
    """Call with a user's options, and with those of `context` that it takes and that are set."""
    annotations: dict[str, Any] = {}
    required = []
    takes_any = False
    for name, parameter in parameters_of(function).items():
        if parameter.kind is parameter.VAR_KEYWORD:
            unpacked = _unpacked_options(parameter.annotation)
            annotations |= unpacked or {}
            takes_any = unpacked is None
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            annotations[name] = parameter.annotation
            if parameter.default is parameter.empty:
                required.append(name)
    arguments = {name: v for name, v in context.items() if name in annotations and v is not None}
    try:
        for name, value in options.items():
            if name in context:
                raise InputError(f"`{name}` is a key of the experiment, not an option")
            if name not in annotations and not takes_any:
                raise unknown("option", name, [key for key in annotations if key not in context])
            arguments[name] = conformed(name, value, annotations.get(name))
        if missing := [name for name in required if name not in arguments]:
            raise InputError(f"it needs `{missing[0]}`")
        return function(**arguments)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
