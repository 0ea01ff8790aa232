"""The failures that mpiprox explains in one message."""

from collections.abc import Iterable


class InputError(ValueError):
    """The experiment, a file or an argument is wrong. The command exits with 2."""


class RunError(RuntimeError):
    """A valid experiment could not be carried through. The command exits with 1."""


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name: it offers the nearest known one, or else lists them."""
    import difflib

    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return InputError(f"unknown {what} {name!r}; did you mean {by_lower_case[nearest[0]]!r}?")
    return InputError(f"unknown {what} {name!r}; known: {', '.join(choices) or 'none'}")
