"""The sets of several users, applied to their block of shape (users, samples, d).

A user's list is cut into runs of one kind, and all users' n-th runs of a kind form a piece.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, aligned_zeros, norms, offsets
from mpiprox.common.errors import InputError
from mpiprox.kernels import streams
from mpiprox.operators.balls import Balls
from mpiprox.operators.binding import binding_of
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet, ObservedSets, project_points
from mpiprox.operators.implicit_sets import empty_inequality
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.slabs import Slabs


@dataclass(frozen=True)
class Labels:
    """The global numbers of a block's users and samples, on which its random values depend."""

    seed: int
    users: Ints
    samples: range


class Piece:
    """User i has rows starts[i] to starts[i + 1], which are its sets from number first[i] on."""

    def __init__(self, parts: list[Any], counts: Ints, first: Ints, labels: Labels, d: int) -> None:
        """The `parts` hold all users' sets, in order."""
        self.counts, self.starts, self.first = counts, offsets(counts), first
        self.labels, self.d = labels, d
        #: Whether every draw falls on this piece.
        self.has_all = False
        self._store(parts)

    def rows(self, numbers: Ints) -> Ints:
        """The row of each drawn set, of shape (..., users, samples); −1 if it is not here."""
        if self.has_all:
            return numbers + self.starts[:-1, None]
        within = numbers - self.first[:, None]
        here = (within >= 0) & (within < self.counts[:, None])
        return np.where(here, within + self.starts[:-1, None], -1)

    def user_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.starts, rows, side="right") - 1

    def _store(self, parts: list[Any]) -> None:
        raise NotImplementedError

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        """Project each point onto the set in its row, in place."""
        raise NotImplementedError

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        """Project each point onto its user's sets in turn, adding each move to `travelled`."""
        raise NotImplementedError


class BallPiece(Piece):
    def _store(self, parts: list[Balls]) -> None:
        self.centres = aligned_zeros((self.starts[-1], parts[0].centres.shape[1]))
        np.concatenate([part.centres for part in parts], out=self.centres)
        self.radii = np.concatenate([part.radii for part in parts])

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        kernels.project_balls(v, index, self.centres, self.radii)

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        kernels.sweep_balls(v, self.starts, self.centres, self.radii, travelled)


class SlabPiece(Piece):
    def _store(self, parts: list[Slabs]) -> None:
        columns = [part.columns for part in parts if part.columns is not None]
        self.stored = (
            offsets(np.concatenate([np.diff(part.ends) for part in parts])),
            np.concatenate(columns) if columns else None,
            np.concatenate([part.normals for part in parts]),
            np.concatenate([part.bounds for part in parts]),
        )
        self.lengths = np.concatenate([part.lengths for part in parts])

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        kernels.project_slabs(v, index, *self.stored)

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        kernels.sweep_slabs(v, self.starts, *self.stored, travelled)

    def matrix(self, rows: slice, d: int) -> Any:
        """Some consecutive unit normals as a SciPy matrix without stored zeros."""
        import scipy.sparse

        ends, columns, normals, _ = self.stored
        ends = ends[rows.start : rows.stop + 1]
        entries = slice(ends[0], ends[-1])
        if columns is None:
            return scipy.sparse.csr_array(normals[entries].reshape(-1, d))
        parts = normals[entries], columns[entries], ends - ends[0]
        matrix = scipy.sparse.csr_array(parts, shape=(len(ends) - 1, d), copy=True)
        matrix.eliminate_zeros()
        return matrix


class CompiledPiece(Piece):
    """Single sets of any compiled kinds."""

    def _store(self, parts: list[ConvexSet]) -> None:
        self.sets, self._bound = parts, tuple(binding_of(part, self.d) for part in parts)

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        if kernels.compiled.project_drawn(self._bound, v, index) is not None:
            raise empty_inequality()

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        arguments = self._bound, v, self.starts, travelled, np.empty(self.d)
        if kernels.compiled.sweep_each(*arguments) is not None:
            raise empty_inequality()


class PythonPiece(Piece):
    def _store(self, parts: list[ConvexSet]) -> None:
        self.sets, self._places = parts, np.flatnonzero(self.counts).tolist()

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        seed, users, samples = self.labels.seed, self.labels.users, self.labels.samples
        for place in self._places:
            user, points, drawn = users[place], v[place], index[place]
            rows = set(drawn.tolist())
            for row in rows - {-1}:
                convex_set = self.sets[row]
                if not isinstance(convex_set, ObservedSets):
                    chosen = slice(None) if len(rows) == 1 else np.flatnonzero(drawn == row)
                    points[chosen] = _projected(convex_set, points[chosen])
                    continue
                for s in np.flatnonzero(drawn == row):
                    rng = streams.generator(seed, "observe", draw, samples[s], user)
                    points[s] = _projected(convex_set.observe(rng), points[s])

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        for place in self._places:
            user = self.labels.users[place]
            for stored in self.sets[self.starts[place] : self.starts[place + 1]]:
                for convex_set in self._probes(stored, user):
                    moved = _projected(convex_set, v[place].copy())
                    travelled[place] += norms(moved - v[place])[:, 0]
                    v[place] = moved

    def _probes(self, stored: ConvexSet, user: int) -> Any:
        if not isinstance(stored, ObservedSets):
            return [stored]
        rng = streams.generator(self.labels.seed, "probe", user)
        return (stored.observe(rng) for _ in range(stored.probes))


def _projected(convex_set: ConvexSet, points: Floats) -> Floats:
    name = type(convex_set).__name__
    if not isinstance(convex_set, ConvexSet):
        raise InputError(f"observe(rng) must return a ConvexSet, not {name}")
    if convex_set.dimension not in (None, points.shape[-1]):
        raise InputError(f"{name} has dimension {convex_set.dimension}, x {points.shape[-1]}")
    return checked_result(project_points(convex_set, points), points.shape, f"{name}.project")


def is_in_tables(convex_set: ConvexSet) -> bool:
    """Whether it is kept as rows of a table, of balls or of slabs."""
    return is_plain(convex_set, Balls) or is_plain(convex_set, Slabs)


def _kind(convex_set: ConvexSet, d: int) -> tuple[type[Piece], bool]:
    """The class of piece, and whether the rows are sparse."""
    if is_in_tables(convex_set):
        if isinstance(convex_set, Slabs):
            return SlabPiece, convex_set.columns is not None
        return BallPiece, False
    if convex_set.count > 1:
        raise InputError(f"give each {type(convex_set).__name__} as a set of its own, in a list")
    return CompiledPiece if binding_of(convex_set, d) else PythonPiece, False


def stack_sets(sets: list[list[ConvexSet]], labels: Labels, d: int) -> "SetStack":
    runs: dict[tuple[int, type[Piece], bool], tuple[list[ConvexSet], Ints, Ints]] = {}
    for user, own in enumerate(sets):
        number = 0
        for position, (kind, run) in enumerate(itertools.groupby(own, lambda s: _kind(s, d))):
            if (position, *kind) not in runs:
                counts, first = np.zeros((2, len(sets)), np.int64)
                runs[position, *kind] = [], counts, first
            parts, counts, first = runs[position, *kind]
            first[user] = number
            for part in run:
                parts.append(part)
                number += part.count
            counts[user] = number - first[user]
    in_order = sorted(runs, key=lambda key: key[0])
    return SetStack([key[1](*runs[key], labels, d) for key in in_order], len(sets))


def stack_balls(centres: Floats, radii: Floats, labels: Labels) -> "SetStack":
    """For users with equally many balls: (users, balls, d) and (users, balls)."""
    users, count, d = centres.shape
    if not count:
        return SetStack([], users)
    balls = Balls(centres.reshape(-1, d), radii.reshape(-1))
    counts, first = np.full(users, count), np.zeros(users, np.int64)
    return SetStack([BallPiece([balls], counts, first, labels, d)], users)


class SetStack:
    def __init__(self, pieces: list[Piece], users: int) -> None:
        self.pieces = pieces
        self.counts = sum((piece.counts for piece in pieces), np.zeros(users, np.int64))
        if len(pieces) == 1:
            pieces[0].has_all = bool(self.counts.all())
        #: Whether the kernels can project onto these sets in the same pass as the step.
        self.fuses = all(isinstance(piece, BallPiece | SlabPiece) for piece in pieces)

    def project_cyclically(self, x: Floats) -> tuple[Floats, Floats]:
        """‖x − T(x)‖, which is D, and the length of the path from x to T(x).

        Only the second is sure to be zero just when x lies in every set.
        """
        moved, (distance, travelled) = x.copy(), np.zeros((2, *x.shape[:2]))
        for piece in self.pieces:
            piece.project_cyclically(moved, travelled)
        kernels.distances(x, moved, distance)
        return distance, travelled
