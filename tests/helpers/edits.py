"""Methods that differ by one edit, in each of the places where code may keep a value."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

import mpiprox as mp


class Asking(mp.Algorithm):
    """From iteration 20, long after the first ones, it damps by `read(held)`."""

    def __init__(self, held, read):
        self.held = held
        self.read = read

    def update(self, users, v, k):
        return users.prox(v, (self.read(self.held) if k >= 20 else 1) * self.step(k))


@dataclasses.dataclass(slots=True)
class Slots:
    value: float


class Table(dict):
    pass


def from_text(source, name):
    exec(source, names := {"mp": mp, "functools": functools})
    return names[name]


def asking_source(source):
    return Asking(None, from_text(source, "read"))


LATE_EDITS = {
    "slots": lambda v: Asking(Slots(v), lambda held: held.value),
    "slice": lambda v: Asking(slice(v), lambda held: held.stop),
    "text": lambda v: Asking("ab"[:v], len),
    "dict": lambda v: Asking({"a": [v]}, lambda held: held["a"][0]),
    "subclass of dict": lambda v: Asking(Table(a=v), lambda held: held["a"]),
    "set": lambda v: Asking({v}, min),
    "pandas": lambda v: Asking(pd.DataFrame({"a": [v]}), lambda held: held.a[0]),
    "mask": lambda v: Asking(np.ma.array([1, 1], mask=[0, v == 1]), np.ma.count),
    "sparse": lambda v: Asking(sp.eye_array(v), lambda held: held.nnz),
    "partial": lambda v: Asking(0, functools.partial(max, v)),
    "constant": lambda v: asking_source(f"def read(_): return {v}"),
    "global dict": lambda v: asking_source(f"S = dict(a={v})\ndef read(_): return S['a']"),
    "cached helper": lambda v: asking_source(
        f"@functools.cache\ndef helper(): return {v}\ndef read(_): return helper()"
    ),
    "class attribute": lambda v: asking_source(f"class C: a = {v}\ndef read(_): return C.a"),
    "static method": lambda v: asking_source(
        f"class C:\n @staticmethod\n def a(): return {v}\ndef read(_): return C.a()"
    ),
    "property": lambda v: asking_source(
        f"class C:\n @property\n def a(self): return {v}\ndef read(_): return C().a"
    ),
}


METHOD_FILE = """
import mpiprox as mp
KINDS = {"plain", "damped", "other"}
class Mine(mp.Algorithm):
    def update(self, users, v, k):
        return users.prox(v, self.step(k) * (DAMPING if k > 15 and "damped" in KINDS else 1))
"""


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.h5")}
