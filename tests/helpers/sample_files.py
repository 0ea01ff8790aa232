"""Small files that several tests read, and the ways in which people save text."""

import numpy as np
import scipy.sparse

from mpiprox.readers.data_files import open_examples

X = np.array([[1.5, -2, 0], [0, 0.25, 3], [4, 0, -1e-3], [7, 8, 9.125]])
Y = [1.0, -1.0, 1.0, -1.0]
CSV = "p,q,r,label\n1.5,-2,0,1\n0,0.25,3,-1\n4,0,-1e-3,1\n7,8,9.125,-1\n"
LIBSVM = "+1 1:1.5 2:-2\n-1 2:0.25 3:3 # note\n1 1:4 3:-1e-3\n-1 1:7 2:8 3:9.125\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "plain": str.encode,
    "mark": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda content: content.encode("utf-16-be"),
    "old Mac": lambda content: content.replace("\n", "\r").encode(),
    "blank lines": lambda content: ("\n" + content.replace("\n", " \n\n")).encode(),
}
MPS = """\
NAME          SMALL
OBJSENSE
    MAX
ROWS
 N  GAIN
 L  CAP
 G  NEED
 E  LINK
COLUMNS
    X         GAIN         1.0   CAP          2.0
    X         LINK         1.0
    Y         GAIN         3.0   CAP          1.5
    Y         NEED         1.0   LINK        -1.0
RHS
    RHS       CAP          7.0   NEED         0.5
    RHS       GAIN       -10.0
RANGES
    RNG       NEED         4.0
BOUNDS
 UP BND       X            9.0
 FR BND       Y
ENDATA
"""


def taken(examples, first, end):
    features, targets = examples.take(first, end)
    return features, [examples.classes[int(t)] if examples.classes else t for t in targets]


def assert_clean(path, **layout):
    examples = open_examples(path, layout, classify=True)
    assert (examples.rows, examples.features) == X.shape
    for first, end in (2, 4), (0, 4), (1, 1):
        features, labels = taken(examples, first, end)
        np.testing.assert_array_equal(scipy.sparse.csr_array(features).toarray(), X[first:end])
        assert labels == Y[first:end]


def contents(path, classify=True, **options):
    """A data file's features as lists, and its targets."""
    examples = open_examples(path, options, classify=classify)
    features, targets = taken(examples, 0, examples.rows)
    return scipy.sparse.csr_array(features).toarray().tolist(), targets
