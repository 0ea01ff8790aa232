"""The compiled kernels of each instruction set that this processor has."""

from mpiprox import kernels
from mpiprox.kernels import _compiled


def each_variant():
    try:
        for variant in _compiled.variants():
            _compiled.choose(variant)
            yield variant
    finally:
        _compiled.choose(kernels.VARIANT if kernels.VARIANT != "numpy" else "plain")
