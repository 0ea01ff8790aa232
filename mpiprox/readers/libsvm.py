"""Examples in LIBSVM's format: on each line a label, and then column:value pairs."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.readers.cells import is_missing, number
from mpiprox.readers.examples import Classes, ExampleChunk, Examples
from mpiprox.readers.limits import MOST_DISTINCT_VALUES
from mpiprox.readers.sheet import PREVIEW_ROWS
from mpiprox.readers.spool import Spool
from mpiprox.readers.text import Block, Line, Text, lines_of

MOST_FEATURES = 2**27
_ROW = re.compile(r"\S+\s+(qid|\d+):\s*[^\s:]+(\s|$)")
_SPACES_TO_LINES = bytes.maketrans(b" \t", b"\n\n")


class _Parsed(NamedTuple):
    """The rows of one block, with their pairs one after another."""

    labels: list[str]
    #: The number of pairs in each row.
    counts: list[int]
    columns: Ints
    values: Floats


def _without_remarks(lines: Iterator[Line]) -> Iterator[Line]:
    for line, text in lines:
        if text := text.partition("#")[0].strip():
            yield line, text


def _below_comments(text: Text) -> Iterator[Line]:
    return itertools.dropwhile(lambda line: line[1].startswith("%"), _without_remarks(text.lines()))


def is_libsvm(text: Text) -> bool:
    """Whether most first rows go on with column:value, which a time such as 12:30 is not."""
    head = [row for _, row in itertools.islice(_below_comments(text), PREVIEW_ROWS)]
    sparse = sum(
        bool(_ROW.match(row)) and not re.match(r"[^\s,;]*[,;].* \d+:\d\d\b", row) for row in head
    )
    return sparse > 0 and 2 * sparse >= sum(len(row.split(None, 1)) > 1 for row in head)


def from_libsvm(text: Text, classify: bool, first_index: int | None) -> Examples:
    """Without a `first_index`, features count from 1, or from 0 if that occurs."""
    import scipy.sparse

    first_line = next(line for line, row in _below_comments(text) if not _is_title(row))
    columns = Spool(np.int64)
    values = Spool()
    classes = Classes()
    targets: list[float | None] = []
    counts: list[int] = []
    lowest = 0 if "# Column indices are zero-based" in text.start() else 1
    highest = 0
    for block in text.blocks():
        is_plain = not text.is_small and first_line <= block[0]
        parsed = _by_arrow(block[1], classify) if is_plain else None
        parsed = parsed or _pair_by_pair(block, first_line, classify)
        read = classes.index if classify else number
        target_of: dict[str, float | None] = {
            label: read(label) for label in dict.fromkeys(parsed.labels)
        }
        if len(classes) > MOST_DISTINCT_VALUES:
            raise InputError(f"it has over {MOST_DISTINCT_VALUES:,} labels, too many to be classes")
        targets += [target_of[label] for label in parsed.labels]
        counts += parsed.counts
        columns.append(parsed.columns)
        values.append(parsed.values)
        lowest = int(parsed.columns.min(initial=lowest))
        highest = int(parsed.columns.max(initial=highest))
    base = lowest if first_index is None else first_index
    if lowest < base:
        raise InputError("it counts features from 0, but the training file from 1")
    ends = offsets(counts)
    all_targets = np.array(targets, float)
    width = highest + 1 - base

    def take(start: int, stop: int) -> ExampleChunk:
        span = int(ends[start]), int(ends[stop])
        own_ends = ends[start : stop + 1] - ends[start]
        entries = values.read(*span), columns.read(*span) - base, own_ends
        matrix = scipy.sparse.csr_array(entries, shape=(stop - start, width))
        matrix.sort_indices()
        return matrix, all_targets[start:stop]

    return Examples(
        str(text.path),
        len(all_targets),
        width,
        values.length,
        f"LIBSVM counted from {base}",
        has_choices=False,
        first_index=base,
        take=take,
        classes=classes.labels,
        spellings=classes.spellings,
    )


def _is_title(row: str) -> bool:
    first, *rest = row.split(None, 1)
    return bool(rest) and number(first) is None and not re.search(r"(^|\s)\d+:", row)


def _is_usable(label: str, classify: bool) -> bool:
    if number(label) is not None:
        return True
    return classify and not is_missing(label) and ":" not in label and "," not in label


def _pair_by_pair(block: Block, first_line: int, classify: bool) -> _Parsed:
    """The slow way, which defines what a block holds, and names a bad pair."""
    labels = []
    rows = []
    for line, text in _without_remarks(lines_of(block)):
        if line >= first_line:
            # Fixed-width output pads a value: '2: .50'.
            label, *pairs = re.sub(r":\s+(?=[^\s:]+(\s|$))", ":", text).split()
            if not _is_usable(label, classify):
                raise InputError(f"row {line}: the label is missing or unusable: {label!r}")
            labels.append(label)
            rows.append(_entries(line, pairs))
    columns = np.array([column for row in rows for column in row], dtype=np.int64)
    values = np.array([value for row in rows for value in row.values()], dtype=np.float64)
    return _Parsed(labels, [len(row) for row in rows], columns, values)


def _entries(line: int, pairs: list[str]) -> dict[int, float]:
    entries: dict[int, float] = {}
    for pair in pairs:
        index, _, cell = pair.partition(":")
        if index == "qid":
            continue
        if not index.isdecimal():
            raise InputError(f"row {line}: {pair!r} is not of the form column:value")
        if (value := number(cell, "," if "," in cell else ".")) is None:
            raise InputError(f"row {line}, column {index}: {cell!r} is not a number")
        if len(index) > 30 or int(index) > MOST_FEATURES:
            raise InputError(f"row {line}: column {index} is past the limit of {MOST_FEATURES}")
        if int(index) in entries:
            raise InputError(f"row {line}: column {index} stands twice")
        entries[int(index)] = value
    return entries


def _by_arrow(content: bytes, classify: bool) -> _Parsed | None:
    """The same as `_pair_by_pair`, or None if the block holds anything out of the ordinary.

    With each pair on a line of its own, the pairs are a table of two columns.
    """
    import pyarrow
    from pyarrow import csv

    if b"#" in content:
        content = re.sub(rb"#.*", b"", content)
    if b"q" in content:
        content = re.sub(rb" qid:\S*", b"", content)
    rows = [row for line in content.split(b"\n") if (row := line.split(None, 1))]
    labels = [row[0].decode() for row in rows]
    counts = [row[1].count(b":") if len(row) > 1 else 0 for row in rows]
    pairs = b"\n".join([row[1] for row in rows if len(row) > 1]).translate(_SPACES_TO_LINES)
    # Arrow would take 0x10 for a column.
    if (
        b"x" in pairs
        or b"X" in pairs
        or not all(_is_usable(each, classify) for each in set(labels))
    ):
        return None
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(pairs),
            csv.ReadOptions(use_threads=False, block_size=len(pairs) + 1, column_names=["c", "v"]),
            csv.ParseOptions(delimiter=":", quote_char=False),
            csv.ConvertOptions(column_types={"c": "uint32", "v": "float64"}, null_values=[]),
        )
    except pyarrow.ArrowInvalid:
        return None
    columns, values = (np.from_dlpack(column.combine_chunks()) for column in table.columns)
    if not len(columns) or columns.max() > MOST_FEATURES or not np.isfinite(values).all():
        return None
    # One number for each (row, column), to find a column that stands twice in a row.
    keys = np.repeat(np.arange(len(rows)) * (MOST_FEATURES + 1), counts) + columns
    is_rising = (keys[1:] > keys[:-1]).all()
    if not is_rising and len(np.unique(keys)) < len(keys):
        return None
    return _Parsed(labels, counts, columns.astype(np.int64), np.asarray(values, np.float64))
