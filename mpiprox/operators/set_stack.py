"""The sets of several users, applied at once to an array of shape (users, samples, d).

Each user's list of sets is cut into segments of one kind: balls, dense slabs, sparse slabs, other
compiled sets, or sets in Python. The n-th segments of all users, as far as they are of the same
kind, form a `Piece`. One call projects onto a piece for all users, and going through the pieces in
order visits each user's sets in the user's own order.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, aligned_zeros, norms, offsets
from mpiprox.common.errors import EmptySet, InputError
from mpiprox.kernels import streams
from mpiprox.operators.balls import Balls
from mpiprox.operators.binding import binding_of
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet, ObservedSets, project_points
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.slabs import Slabs


@dataclass(frozen=True)
class Labels:
    """The seed, and the global numbers of a tile's users and samples.

    Random values depend on these alone, and so not on the partition.
    """

    seed: int
    users: Ints
    samples: range


class Piece:
    """A table of sets of one kind, with a row for each set, in order of user.

    The user at place i in the tile has the rows starts[i] to starts[i + 1]. In that user's own
    numbering, which the draws use, they are the sets from first[i] on.
    """

    def __init__(self, counts: Ints, first: Ints, labels: Labels, d: int) -> None:
        self.counts = counts
        self.starts = offsets(counts)
        self.first = first
        self.labels = labels
        self.d = d
        #: Whether every draw falls on this piece, so that `rows` need not test for that.
        self.has_all = False

    def rows(self, numbers: Ints) -> Ints:
        """The row of each drawn set, of shape (..., users, samples); −1 if it is not here."""
        if self.has_all:
            return numbers + self.starts[:-1, None]
        within = numbers - self.first[:, None]
        here = (within >= 0) & (within < self.counts[:, None])
        return np.where(here, within + self.starts[:-1, None], -1)

    def user_of(self, rows: Ints) -> Ints:
        """The place in the tile of each row's user."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        """Project each point onto the set in its row of `index`, in place; −1 leaves it alone.

        `draw` is the number of the draw, which seeds observed sets.
        """
        raise NotImplementedError

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        """Project each point onto its user's sets in turn, adding the distances to `travelled`."""
        raise NotImplementedError


class BallPiece(Piece):
    """Balls, as a table of centres and radii."""

    def __init__(
        self, parts: list[Balls], counts: Ints, first: Ints, labels: Labels, d: int
    ) -> None:
        super().__init__(counts, first, labels, d)
        self.centres = aligned_zeros((self.starts[-1], parts[0].centres.shape[1]))
        np.concatenate([part.centres for part in parts], out=self.centres)
        self.radii = np.concatenate([part.radii for part in parts])

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        kernels.project_balls(v, index, self.centres, self.radii)

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        kernels.sweep_balls(v, self.starts, self.centres, self.radii, travelled)


class SlabPiece(Piece):
    """Slabs, as one matrix of unit normals that is either dense or sparse."""

    def __init__(
        self, parts: list[Slabs], counts: Ints, first: Ints, labels: Labels, d: int
    ) -> None:
        super().__init__(counts, first, labels, d)
        columns = [part.columns for part in parts if part.columns is not None]
        #: The kernels' arguments: `ends`, `columns`, `normals` and `bounds`, as in `Slabs`.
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


class CompiledPiece(Piece):
    """Sets of any other kinds that have a binding."""

    def __init__(
        self, parts: list[ConvexSet], counts: Ints, first: Ints, labels: Labels, d: int
    ) -> None:
        super().__init__(counts, first, labels, d)
        self.sets = parts
        self._bindings = tuple(binding_of(part, self.d) for part in parts)

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        failed = kernels.compiled.project_drawn(self._bindings, v, index)
        if failed is not None:
            self._explain(v, failed)

    def project_cyclically(self, v: Floats, travelled: Floats) -> None:
        arguments = self._bindings, v, self.starts, travelled, np.empty(self.d)
        failed = kernels.compiled.sweep_each(*arguments)
        if failed is not None:
            self._explain(v, failed)

    def _explain(self, v: Floats, failed: int) -> NoReturn:
        """A kernel tells only at which point it failed. There the set's twin raises the cause."""
        user, sample = divmod(failed, v.shape[1])
        for part in self.sets[self.starts[user] : self.starts[user + 1]]:
            project_points(part, v[user, sample])
        raise EmptySet("an Inequality or a Cones is empty, up to rounding")


class PythonPiece(Piece):
    """Sets whose `project` is called in Python, and observed sets."""

    def __init__(
        self, parts: list[ConvexSet], counts: Ints, first: Ints, labels: Labels, d: int
    ) -> None:
        super().__init__(counts, first, labels, d)
        self.sets = parts
        self._places = np.flatnonzero(self.counts).tolist()

    def project(self, v: Floats, index: Ints, draw: int) -> None:
        seed = self.labels.seed
        users = self.labels.users
        samples = self.labels.samples
        for place in self._places:
            user = users[place]
            points = v[place]
            drawn = index[place]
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

    def _probes(self, stored: ConvexSet, user: int) -> Iterable[ConvexSet]:
        """The set itself; or for observed sets, a fixed sample of them."""
        if not isinstance(stored, ObservedSets):
            return [stored]
        rng = streams.generator(self.labels.seed, "probe", user)
        return (stored.observe(rng) for _ in range(stored.probes))


_PieceClass = type[BallPiece | SlabPiece | CompiledPiece | PythonPiece]


def _projected(convex_set: ConvexSet, points: Floats) -> Floats:
    name = type(convex_set).__name__
    if not isinstance(convex_set, ConvexSet):
        raise InputError(f"observe(rng) must return a ConvexSet, not {name}")
    if convex_set.dimension not in (None, points.shape[-1]):
        raise InputError(f"{name} has dimension {convex_set.dimension}, x {points.shape[-1]}")
    return checked_result(project_points(convex_set, points), points.shape, f"{name}.project")


def is_in_tables(convex_set: ConvexSet) -> bool:
    """Whether it goes into a `BallPiece` or a `SlabPiece`, which copy its data."""
    return is_plain(convex_set, Balls) or is_plain(convex_set, Slabs)


def _kind(convex_set: ConvexSet, d: int) -> tuple[_PieceClass, bool]:
    """The class of piece, and whether the rows are sparse."""
    if is_in_tables(convex_set):
        if isinstance(convex_set, Slabs):
            return SlabPiece, convex_set.columns is not None
        return BallPiece, False
    if convex_set.count > 1:
        raise InputError(f"give each {type(convex_set).__name__} as a set of its own, in a list")
    return CompiledPiece if binding_of(convex_set, d) else PythonPiece, False


def stack_sets(sets: list[list[ConvexSet]], labels: Labels, d: int) -> "SetStack":
    """`sets` has a list for each user."""
    # Each future piece: (position of the segment, class, sparse) gives (sets, counts, first).
    found: dict[tuple[int, _PieceClass, bool], tuple[list[Any], Ints, Ints]] = {}
    for user, own in enumerate(sets):
        number = 0
        segments = itertools.groupby(own, lambda part: _kind(part, d))
        for position, (kind, segment) in enumerate(segments):
            if (position, *kind) not in found:
                counts, first = np.zeros((2, len(sets)), np.int64)
                found[position, *kind] = [], counts, first
            parts, counts, first = found[position, *kind]
            first[user] = number
            for part in segment:
                parts.append(part)
                number += part.count
            counts[user] = number - first[user]
    pieces: list[Piece] = []
    for key in sorted(found, key=lambda key: key[0]):
        _, piece_class, _ = key
        pieces.append(piece_class(*found[key], labels, d))
    return SetStack(pieces, len(sets))


def stack_balls(centres: Floats, radii: Floats, labels: Labels) -> "SetStack":
    """For users with equally many balls: (users, balls, d) and (users, balls)."""
    users, count, d = centres.shape
    if not count:
        return SetStack([], users)
    balls = Balls(centres.reshape(-1, d), radii.reshape(-1))
    counts = np.full(users, count)
    first = np.zeros(users, np.int64)
    return SetStack([BallPiece([balls], counts, first, labels, d)], users)


class SetStack:
    """All sets of a tile's users, as pieces. It holds no random state: `Draws` chooses sets."""

    def __init__(self, pieces: list[Piece], users: int) -> None:
        self.pieces = pieces
        #: How many sets each user has.
        self.counts = sum((piece.counts for piece in pieces), np.zeros(users, np.int64))
        if len(pieces) == 1:
            pieces[0].has_all = bool(self.counts.all())

    def project_cyclically(self, x: Floats) -> tuple[Floats, Floats]:
        """‖x − T(x)‖, and the length of the path from x to T(x), for each point.

        T projects onto each of the user's sets in turn, so the first is the paper's measure D.
        Only the second is sure to be zero just when x lies in every set.
        """
        moved = x.copy()
        distance, travelled = np.zeros((2, *x.shape[:2]))
        for piece in self.pieces:
            piece.project_cyclically(moved, travelled)
        kernels.distances(x, moved, distance)
        return distance, travelled
