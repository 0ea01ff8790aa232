"""The same iterations in one process, fully vectorised in NumPy and SciPy, and mostly in place."""

import numpy as np
import scipy.sparse

from mpiprox.kernels import streams
from mpiprox.operators.separable import coefficients


class Baseline:
    """The proximal algorithm with steps 1/(k + 1), on a study's users and network."""

    def __init__(self, study, x):
        self.users = [study.problem.build(i) for i in range(study.problem.users)]
        self.matrix, self.x, self.k = study.network.weights(0).matrix(), x.copy(), 0
        parts = coefficients([user.objective for user in self.users], x.shape[2])
        self.a, self.b, self.linear, self.square = (
            None if part is None or not part.any() else part[:, None] for part in parts
        )
        self.counts = np.array([[user.count] for user in self.users])
        self.first = np.cumsum(self.counts, axis=0) - self.counts
        self.rng, self.seed, self.work = np.random.default_rng(0), study.keys.seed, np.empty_like(x)

    def advance(self, iterations, same_draws=False):
        """It is timed with NumPy's own generator, and checked with mpiprox's draws."""
        users, samples, _ = self.x.shape
        for k in range(self.k, self.k + iterations):
            if same_draws:
                labels = np.arange(users)[:, None], np.arange(samples)
                uniform = streams.uniform(self.seed, "draw", *labels, start=k)[0]
            else:
                uniform = self.rng.random((users, samples))
            v = (self.matrix @ self.x.reshape(users, -1)).reshape(self.x.shape)
            self.prox(v, 1 / (k + 1))
            self.project(v, self.first + (uniform * self.counts).astype(np.int64))
            self.x = v
        self.k += iterations

    def prox(self, v, step):
        work, shrink = self.work, 1
        if self.linear is not None:
            v -= step * self.linear
        if self.square is not None:
            v *= (shrink := 1 / (1 + step * self.square))
        if self.a is not None:
            threshold = step * self.a * shrink
            np.minimum(
                v if self.b is None else np.subtract(v, self.b, out=work), threshold, out=work
            )
            v -= np.maximum(work, -threshold, out=work)


class BallBaseline(Baseline):
    def __init__(self, study, x):
        super().__init__(study, x)
        self.centres = np.concatenate([user.sets[0].centres for user in self.users])
        self.radii = np.concatenate([user.sets[0].radii for user in self.users])

    def project(self, v, index):
        centres = np.take(self.centres, index, axis=0, out=self.work, mode="clip")
        self._pull(v, centres, self.radii[index])

    def _pull(self, v, centres, radii):
        v -= centres
        v *= np.minimum(1, radii / np.sqrt(np.einsum("usd,usd->us", v, v)))[..., None]
        v += centres

    def feasibility(self, x):
        moved = x.copy()
        for j in range(self.counts.max()):
            self._pull(moved, self.centres[self.first + j], self.radii[self.first + j])
        return np.linalg.norm(x - moved, axis=2)


class SlabBaseline(Baseline):
    """Sparse rows, padded to one length so that a draw is a plain gather."""

    def __init__(self, study, x):
        super().__init__(study, x)
        slabs = [part for user in self.users for part in user.sets]
        rows = scipy.sparse.vstack([part.matrix() for part in slabs], format="csr")
        self.lower, self.upper = np.concatenate([part.bounds for part in slabs]).T.copy()
        lengths = np.diff(rows.indptr)
        within = np.arange(lengths.max())
        entry = rows.indptr[:-1, None] + within % lengths[:, None]
        self.columns, self.normals = rows.indices[entry].astype(np.int64), rows.data[entry]
        # The padding repeats real entries, so it writes the same values and must not be summed.
        self.summed = np.where(within < lengths[:, None], self.normals, 0)
        self.origins = np.arange(0, x.size, x.shape[2])[:, None]

    def project(self, v, index):
        flat, index = v.reshape(-1), index.reshape(-1)
        places = self.origins + self.columns[index]
        entries = flat[places]
        level = np.einsum("pe,pe->p", entries, self.summed[index])
        excess = level - np.clip(level, self.lower[index], self.upper[index])
        flat[places] = entries - excess[:, None] * self.normals[index]
