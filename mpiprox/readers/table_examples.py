"""Examples from a table: which column is the target, and how text becomes features."""

from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers import evidence
from mpiprox.readers.cells import as_category, column_of, mostly_numeric, number
from mpiprox.readers.examples import Classes, Examples, Rows
from mpiprox.readers.layout import TARGETS, Layout, find_layout, heading_key
from mpiprox.readers.options import DataOptions
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.spool import Spool
from mpiprox.readers.table import BadCell, Table

MOST_INDICATORS = 1000


def from_table(
    path: Path, sheet: Sheet, options: DataOptions, classify: bool, like: Examples | None
) -> Examples:
    layout = find_layout(sheet, evidence.of_table(sheet))
    table = Table(sheet, layout)
    chosen = _columns(table, options.get("features", []))
    target = table.column(options["target"]) if "target" in options else _target(layout, {*chosen})
    features = chosen or [column for column in layout.columns if column != target]
    if len(set(features)) < len(features):
        raise InputError("`features` names a column twice")
    if target in features:
        raise InputError(f"column {layout.names[target]} is both the target and a feature")
    categorical = _categorical(table, features, options.get("categorical", False), like)

    spool, targets, drop = Spool(), Spool(), options.get("missing") == "drop"
    try:
        text = categorical | {target} if classify else categorical
        for piece in table.pieces([*features, target], text, drop):
            spool.append(piece[:, :-1])
            targets.append(piece[:, -1])
    except BadCell as error:
        numeric = set(features) - categorical
        raise InputError(f"{error}; {_remedy(error, layout, numeric)}") from None
    rows, width = targets.length, len(features)

    classes = Classes(table.decimal)
    class_of = np.array([classes.place(cell) for cell in table.spellings.get(target, ())], float)
    known = dict(like.categories) if like else {}
    indicators = {
        place: _Indicators(table, column, known.get(layout.names[column]))
        for place, column in enumerate(features)
        if column in categorical
    }

    def take(start: int, stop: int) -> Rows:
        values = spool.read(start * width, stop * width).reshape(stop - start, width)
        own = targets.read(start, stop)
        own = class_of[own.astype(np.int64)] if classify else own
        if not indicators:
            return values, own
        columns = [
            indicators[place].of(values[:, place]) if place in indicators else values[:, [place]]
            for place in range(len(features))
        ]
        return np.ascontiguousarray(np.hstack(columns)), own

    names: list[str] = []
    for place, column in enumerate(features):
        names += indicators[place].names if place in indicators else [layout.names[column]]
    summary = f"target in column {layout.names[target]}"
    if drop:
        summary += f", {table.rows_left_out} incomplete rows left out"
    return Examples(
        str(path),
        rows,
        len(names),
        rows * len(names),
        summary,
        names=tuple(names) if layout.has_header else (),
        categories=tuple((each.heading, each.values) for each in indicators.values()),
        take=take,
        **classes.fields(),
    )


def _columns(table: Table, given: Any) -> list[int]:
    if isinstance(given, str) and given not in table.layout.names:
        given = [int(part) if part.isdecimal() else part for part in given.split(",")]
    return [table.column(name) for name in (given if isinstance(given, list) else [given])]


def _target(layout: Layout, features: set[int]) -> int:
    """The column with a heading that says so, or else the last."""
    free = [column for column in layout.columns if column not in features]
    if not free:
        raise InputError("no column is left to be the target")
    keys = {column: heading_key(layout.names[column]) for column in free}
    last = free[-1]
    named = [column for column in free if keys[column] in TARGETS - {"y"}]
    if last in named and all(keys[column] == "class" for column in named[:-1]):
        return last
    # Beside x or z, y is likely a coordinate; and a class in the middle is often a feature.
    is_unsure = len(named) > 1 or any(keys[c] == "class" and c != free[0] for c in named)
    if not named:
        named = [column for column in free if keys[column] == "y"]
        beside = {heading_key(name) for name in layout.names} & {"x", "z"}
        is_unsure = len(named) > 1 or bool(named and beside and len(layout.columns) > 2)
    if is_unsure and named != [last]:
        rivals = " or ".join(layout.names[column] for column in dict.fromkeys([*named, last]))
        raise InputError(f"the target could be {rivals}; `target` chooses the column")
    return named[0] if named else last


def _categorical(table: Table, features: list[int], given: Any, like: Examples | None) -> set[int]:
    layout = table.layout
    if given is False:
        return set()
    if given is not True:
        listed = set(_columns(table, given))
        if stray := listed.difference(features):
            raise InputError(f"`categorical` names {layout.names[min(stray)]}, which is no feature")
        return listed
    if like is not None:
        headings = dict(like.categories)
        return {column for column in features if layout.names[column] in headings}
    return {column for column in features if not mostly_numeric(column_of(layout.sample, column))}


def _remedy(error: BadCell, layout: Layout, numeric_features: set[int]) -> str:
    if error.missing:
        return 'missing = "drop" leaves such rows out'
    choice = "`target` and `features` choose the columns"
    if error.column not in numeric_features:
        return choice
    if mostly_numeric(column_of(layout.sample, error.column)):
        return f"{choice}, and `categorical` may list those that hold categories"
    return f"categorical = true turns text columns into indicator features, and {choice}"


class _Indicators:
    """A feature for each value of a column, which is 1 in the rows with that value, and else 0."""

    def __init__(self, table: Table, column: int, values: tuple[str, ...] | None) -> None:
        self.heading = table.layout.names[column]
        found = [as_category(cell, table.decimal) for cell in table.spellings[column]]
        self.values = values or tuple(sorted(set(found), key=_numbers_first))
        if len(self.values) > MOST_INDICATORS:
            raise InputError(
                f"column {self.heading} has {len(self.values):,} different values, and the limit "
                f"for indicators is {MOST_INDICATORS:,}; `features` chooses the columns"
            )
        self.names = [f"{self.heading}={value}" for value in self.values]
        place = {value: index for index, value in enumerate(self.values)}
        # A value that only the test file has gets no indicator.
        self._places = np.array([place.get(value, -1) for value in found], dtype=np.int64)

    def of(self, spellings: Floats) -> Floats:
        places = self._places[spellings.astype(np.int64)]
        return (places[:, None] == np.arange(len(self.values))).astype(np.float64)


def _numbers_first(value: str) -> tuple[bool, float, str]:
    size = number(value)
    return size is None, size or 0, value
