"""Rows of features, each with a target, from any of the data formats."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from mpiprox.arrays import Floats, offsets
from mpiprox.errors import InputError
from mpiprox.readers import stored
from mpiprox.readers.cells import MISSING, SAMPLE_ROWS, number
from mpiprox.readers.table import Table
from mpiprox.readers.text import lines, reading, suffix

Label = float | str
MOST_FEATURES = 2**27
_TARGET_NAMES = ("y", "label", "labels", "target", "class", "b")
_FEATURE_NAMES = ("x", "a", "features", "data")
_PAIR = re.compile(r"\S+\s+(qid:\S+\s+)?\d+:[^\s:]+(\s|$)")


class Layout(TypedDict, total=False):
    """Where the target and the features are, and how a table is written."""

    target: str | int
    features: list[str | int] | str
    missing: Literal["refuse", "drop"]
    header: bool
    decimal: str


@dataclass(frozen=True)
class Examples:
    """A data file that has been checked, and from which any range of rows can be taken."""

    path: Path
    rows: int
    features: int
    #: The features' headings, if the file has any.
    names: tuple[str, ...]
    #: The first few distinct targets, each with its first spelling.
    labels: dict[Label, Label]
    summary: str
    #: take(start, stop) gives the features, dense or sparse, and the targets of those rows.
    take: Callable[[int, int], tuple[Any, list[Label]]]
    #: Roughly how many feature values the file stores.
    entries: int
    #: The number of the first feature in a LIBSVM file: 0 if that occurs, else 1.
    first_index: int | None = None
    #: If the features are standardised, the means and deviations that were taken out.
    standardised_by: Floats | None = None

    def standardised_like(self, other: "Examples") -> "Examples":
        """With the other's mean taken from each feature, and its deviation divided out."""
        mean, deviation = other._moments

        def take(start: int, stop: int) -> tuple[Floats, list[Label]]:
            features, labels = self.take(start, stop)
            dense, width = (
                np.zeros((len(labels), other.features)),
                min(self.features, other.features),
            )
            dense[:, :width] = _dense(features)[:, :width]
            return (dense - mean) / deviation, labels

        summary, entries = f"{self.summary}, standardised", self.rows * other.features
        changes: dict[str, Any] = {"summary": summary, "standardised_by": np.array(other._moments)}
        return replace(self, features=other.features, take=take, entries=entries, **changes)

    @functools.cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean = sum(_dense(rows).sum(axis=0) for rows, _ in self.pieces()) / self.rows
        squares = sum(((_dense(rows) - mean) ** 2).sum(axis=0) for rows, _ in self.pieces())
        deviation = np.sqrt(squares / self.rows)
        return np.asarray(mean), np.where(deviation > 1e-12 * np.abs(mean), deviation, 1)

    def pieces(self) -> Iterator[tuple[Any, list[Label]]]:
        """All rows, a few at a time."""
        stride = max(1, min(4096, 2**22 // self.features))
        return (self.take(at, min(self.rows, at + stride)) for at in range(0, self.rows, stride))

    def counted_from(self, first_index: int) -> "Examples":
        """A LIBSVM file with its features numbered like those of another."""
        return _from_libsvm(self.path, words=True, base=first_index)


def open_examples(path: Path, layout: Layout, *, words: bool) -> Examples:
    """`words` allows targets that are not numbers."""
    with reading(path):
        if suffix(path) in stored.SUFFIXES:
            examples = _from_arrays(path, layout, words)
        elif _is_libsvm(path):
            if layout:
                raise InputError(f"`{next(iter(layout))}` does not apply to a LIBSVM file")
            examples = _from_libsvm(path, words)
        else:
            examples = _from_table(path, layout, words)
        if not examples.rows or not examples.features:
            raise InputError("it needs at least one row, with a feature and a target")
    return examples


def _dense(rows: Any) -> Floats:
    return rows.toarray() if hasattr(rows, "toarray") else rows


def as_label(cell: str, decimal: str = ".") -> Label:
    value = number(cell, decimal)
    return unicodedata.normalize("NFKC", cell).strip().casefold() if value is None else value


class _Cursor:
    """Ranges of a stream. Users are built in order, so a rank reads the file about once."""

    def __init__(self, stream: Callable[[], Iterator[Any]]) -> None:
        self._stream, self._rows, self._position = stream, stream(), 0

    def take(self, start: int, stop: int) -> list[Any]:
        if start < self._position:
            self._rows, self._position = self._stream(), 0
        skip, self._position = start - self._position, stop
        return list(itertools.islice(self._rows, skip, skip + stop - start))


def _note(labels: dict[Label, Label], cell: Label, decimal: str = ".") -> None:
    if len(labels) < 100:
        label = as_label(cell, decimal) if isinstance(cell, str) else cell
        labels.setdefault(label, str(cell).strip() if isinstance(label, str) else label)


def _from_table(path: Path, layout: Layout, words: bool) -> Examples:
    table = Table(path, layout.get("header"), layout.get("decimal"))
    if "target" in layout:
        target = table.column(layout["target"])
    else:
        named = [c for c in table.columns if table.names[c].casefold() in _TARGET_NAMES[:-1]]
        # x, y, label: a coordinate named y must not be taken for the target.
        target = ([c for c in named if table.names[c].casefold() != "y"] or named or table.columns)[
            -1
        ]
    given = layout.get("features")
    chosen = [given] if isinstance(given, str) else given
    if isinstance(given, str) and given not in table.names:
        chosen = [*given.split(",")]
    features = [*map(table.column, chosen)] if chosen else [c for c in table.columns if c != target]
    if target in features:
        raise InputError(f"column {table.names[target]} is both the target and a feature")

    def complete(row: tuple[int, list[str]]) -> bool:
        return not any(row[1][column].lower() in MISSING for column in (*features, target))

    def stream() -> Iterator[tuple[int, list[str]]]:
        return filter(complete, table) if layout.get("missing") == "drop" else iter(table)

    def parse(line: int, cells: list[str]) -> tuple[list[float], Label]:
        try:
            label = as_label(cells[target], table.decimal)
            if isinstance(label, str) and (not words or label in MISSING):
                raise table.bad_cell(line, target, cells[target])
            return table.numbers(line, cells, features), label
        except InputError as error:
            if "is missing" in str(error):
                raise InputError(f'{error}; missing = "drop" leaves such rows out') from None
            raise InputError(f"{error}; `target` and `features` choose the columns") from None

    labels: dict[Label, Label] = {}
    count = 0
    for row in stream():
        parse(*row)
        _note(labels, row[1][target], table.decimal)
        count += 1
    cursor = _Cursor(stream)

    def take(start: int, stop: int) -> tuple[Floats, list[Label]]:
        parsed = [parse(*row) for row in cursor.take(start, stop)]
        values = np.array([row for row, _ in parsed]).reshape(len(parsed), len(features))
        return values, [label for _, label in parsed]

    summary = f"target in column {table.names[target]}"
    if layout.get("missing") == "drop":
        summary += f", {sum(1 for _ in table) - count} incomplete rows left out"
    names = tuple(table.names[c] for c in features) if table.has_header else ()
    size = count * len(features)
    return Examples(path, count, len(features), names, labels, summary, take, size)


def _libsvm_lines(path: Path) -> Iterator[tuple[int, str]]:
    for line, text in lines(path):
        if text := text.partition("#")[0].strip():
            yield line, text


def _is_libsvm(path: Path) -> bool:
    head = [text for _, text in itertools.islice(_libsvm_lines(path), SAMPLE_ROWS)]
    sparse = sum(bool(_PAIR.match(text)) for text in head)
    return sparse > 0 and 2 * sparse >= sum(len(text.split()) > 1 for text in head)


def _libsvm_row(line: int, text: str, words: bool) -> tuple[Label, dict[int, float]]:
    first, *pairs = text.split()
    label = as_label(first)
    if isinstance(label, str) and (not words or label in MISSING or ":" in first or "," in first):
        raise InputError(f"row {line}: the label is missing or unusable: {first!r}")
    entries: dict[int, float] = {}
    for pair in pairs:
        index, _, cell = pair.partition(":")
        if index == "qid":
            continue
        if not index.isdecimal():
            raise InputError(f"row {line}: {pair!r} is not of the form column:value")
        if (value := number(cell, "," if "," in cell else ".")) is None:
            raise InputError(f"row {line}, column {index}: {cell!r} is not a number")
        if int(index) in entries:
            raise InputError(f"row {line}: column {index} stands twice")
        if int(index) > MOST_FEATURES:
            raise InputError(f"row {line}: column {index} is past the limit of {MOST_FEATURES}")
        entries[int(index)] = value
    return label, entries


def _from_libsvm(path: Path, words: bool, base: int | None = None) -> Examples:
    import scipy.sparse

    def stream() -> Iterator[tuple[int, str]]:
        def is_title(row: tuple[int, str]) -> bool:
            first, *rest = row[1].split()
            return bool(rest) and number(first) is None and not _PAIR.match(row[1])

        return itertools.dropwhile(is_title, _libsvm_lines(path))

    labels: dict[Label, Label] = {}
    count, size, lowest, last = 0, 0, 1, 0
    for line, text in stream():
        entries = _libsvm_row(line, text, words)[1]
        _note(labels, text.split(None, 1)[0])
        count, size = count + 1, size + len(entries)
        lowest, last = min([lowest, *entries]), max([last, *entries])
    base = lowest if base is None else base
    if lowest < base:
        raise InputError(f"{path}: it counts features from 0, but the training file from 1")
    cursor, width = _Cursor(stream), last + 1 - base

    def take(start: int, stop: int) -> tuple[Any, list[Label]]:
        parsed = [_libsvm_row(line, text, words) for line, text in cursor.take(start, stop)]
        columns = np.array([c - base for _, entries in parsed for c in entries], dtype=np.int64)
        values = np.array([value for _, entries in parsed for value in entries.values()])
        ends = offsets([len(entries) for _, entries in parsed])
        matrix = scipy.sparse.csr_array((values, columns, ends), shape=(len(parsed), width))
        return matrix.sorted_indices(), [label for label, _ in parsed]

    summary = f"LIBSVM counted from {base}"
    return Examples(path, count, width, (), labels, summary, take, size, base)


def _named(arrays: dict[str, stored.StoredArray], name: Any, usual: Sequence[str]) -> Any:
    if name is not None:
        return stored.pick(arrays, str(name))
    by_lower_case = {known.lower(): array for known, array in arrays.items()}
    return next((by_lower_case[known] for known in usual if known in by_lower_case), None)


def _from_arrays(path: Path, layout: Layout, words: bool) -> Examples:
    arrays = stored.open_arrays(path)
    if len(arrays) == 1:
        matrix, targets = next(iter(arrays.values())), None
    else:
        # In a file with A, b and a solution x, the features are A.
        usual = _FEATURE_NAMES[1:] if {"A", "b"} <= arrays.keys() else _FEATURE_NAMES
        matrix = _named(arrays, layout.get("features"), usual)
        targets = _named(arrays, layout.get("target"), _TARGET_NAMES)
        if matrix is None or targets is None:
            raise InputError(
                f"expected arrays X and y but found {', '.join(arrays) or 'none'}; "
                "`features` and `target` name others"
            )
        targets = targets.as_vector()
    if len(matrix.shape) != 2:
        raise InputError(f"{matrix.name} must be a matrix, but has shape {matrix.shape}")
    count, width = matrix.shape
    if targets is not None and targets.shape != (count,):
        raise InputError(f"{matrix.name} has {count} rows, but {targets.name} is {targets.shape}")
    if layout.get("missing") == "drop" or (
        targets is None and (layout.get("target") or layout.get("features"))
    ):
        raise InputError("`missing`, and choosing columns, are for text tables only")

    def target_cells(start: int, stop: int) -> list[Label]:
        if targets is None:
            return _dense(matrix.numbers(start, stop)[:, [-1]])[:, 0].tolist()
        if words and (text := targets.rows(start, stop)).dtype.kind in "USO":
            return text.astype(str).tolist()
        return targets.numbers(start, stop).tolist()

    def take(start: int, stop: int) -> tuple[Any, list[Label]]:
        rows = matrix.numbers(start, stop)
        cells = target_cells(start, stop)
        found = [as_label(cell) if isinstance(cell, str) else cell for cell in cells]
        return rows[:, :-1] if targets is None else rows, found

    labels: dict[Label, Label] = {}
    piece = max(1, 2**20 // (max(width, 1) if targets is None else 1))
    for start in range(0, count if words else 0, piece):
        for cell in dict.fromkeys(target_cells(start, min(count, start + piece))):
            _note(labels, cell)
    first = matrix.rows(0, min(count, 1))
    summary = f"target in {targets.name if targets else 'the last column'}"
    features = width - (targets is None)
    return Examples(path, count, features, (), labels, summary, take, count * first.size)
