"""Rows of features, each with a target, whatever format they came in."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.readers.cells import Label, as_label

#: Features, dense or sparse, and a target for each row: a number, or its place among the classes.
Rows = tuple[Any, Floats]
_MOST_ENTRIES_KEPT = 2**23


class ReceivedRows:
    """What a rank other than root takes from: the ranges of rows that root has sent it."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[int, int], list[Rows]] = {}

    def add(self, start: int, stop: int, rows: Rows) -> None:
        self._waiting.setdefault((start, stop), []).append(rows)

    def __call__(self, start: int, stop: int) -> Rows:
        return self._waiting[start, stop].pop()


@dataclass(frozen=True)
class Examples:
    """A data file that has been read, and from which any range of rows can be taken."""

    file: str
    rows: int
    features: int
    #: Roughly how many feature values the file stores.
    entries: int
    summary: str
    #: The features' headings, if the file has any.
    names: tuple[str, ...] = ()
    #: If the targets are classes: each of them, and how it is first spelt.
    classes: tuple[Label, ...] = ()
    spellings: tuple[Label, ...] = ()
    #: Each text column that became indicator features, with the values that they stand for.
    categories: tuple[tuple[str, tuple[str, ...]], ...] = ()
    #: Whether the options `target` and `features` have anything to choose from.
    has_choices: bool = True
    #: The number of the first feature in a LIBSVM file.
    first_index: int | None = None
    #: If the features are standardised, the means and deviations that were taken out.
    standardised_by: Floats | None = None
    #: take(start, stop) gives those rows.
    take: Callable[[int, int], Rows] = field(
        default_factory=ReceivedRows, metadata={"root_only": True}
    )

    @property
    def path(self) -> Path:
        return Path(self.file)

    @property
    def labels(self) -> dict[Label, Label]:
        return dict(zip(self.classes, self.spellings, strict=True))

    def pieces(self) -> Iterator[Rows]:
        """All rows, a few at a time."""
        stride = max(1, min(4096, 2**22 // self.features))
        return (self.take(at, min(self.rows, at + stride)) for at in range(0, self.rows, stride))

    def cached_chunks(self) -> Iterable[Rows]:
        """The same for a caller that comes back at every record; a small file is read only once."""
        return self._kept_pieces if self.entries <= _MOST_ENTRIES_KEPT else self.pieces()

    @cached_property
    def _kept_pieces(self) -> list[Rows]:
        return list(self.pieces())

    def standardised_by_own_moments(self) -> "Examples":
        mean = sum(dense(rows).sum(axis=0) for rows, _ in self.pieces()) / self.rows
        squares = sum(((dense(rows) - mean) ** 2).sum(axis=0) for rows, _ in self.pieces())
        deviation = np.sqrt(squares / self.rows)
        deviation = np.where(deviation > 1e-12 * np.abs(mean), deviation, 1)
        return self.standardised(np.array([mean, deviation]))

    def standardised(self, moments: Floats) -> "Examples":
        """With a mean taken from each feature, and a deviation divided out."""
        mean, deviation = moments
        width = min(self.features, len(mean))

        def take(start: int, stop: int) -> Rows:
            features, targets = self.take(start, stop)
            padded = np.zeros((len(targets), len(mean)))
            padded[:, :width] = dense(features[:, :width])
            return (padded - mean) / deviation, targets

        return replace(
            self,
            features=len(mean),
            entries=self.rows * len(mean),
            summary=f"{self.summary}, standardised",
            standardised_by=moments,
            take=take,
        )


def dense(rows: Any) -> Floats:
    return rows.toarray() if hasattr(rows, "toarray") else rows


class Classes:
    """The distinct labels among targets as they are spelt."""

    def __init__(self, decimal: str = ".") -> None:
        self._decimal = decimal
        self._places: dict[Label, int] = {}
        self._spellings: list[Label] = []

    def __len__(self) -> int:
        return len(self._places)

    def place(self, cell: Label) -> int:
        label = as_label(cell, self._decimal) if isinstance(cell, str) else float(cell)
        if label not in self._places:
            self._places[label] = len(self._places)
            self._spellings.append(str(cell).strip() if isinstance(label, str) else label)
        return self._places[label]

    def fields(self) -> dict[str, Any]:
        """For `Examples`."""
        return {"classes": tuple(self._places), "spellings": tuple(self._spellings)}
