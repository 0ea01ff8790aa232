"""The compiled parts; everything else is in pyproject.toml."""

from glob import glob

import numpy
from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "mpiprox.kernels._compiled",
            sources=sorted(glob("mpiprox/kernels/c/*.c")),
            depends=sorted(glob("mpiprox/kernels/c/**/*.h", recursive=True)),
            include_dirs=[numpy.get_include()],
            # Without fused multiply-adds every instruction set gives the same bits.
            extra_compile_args=[
                "-O3",
                "-ffp-contract=off",
                "-fno-math-errno",
                "-fno-trapping-math",
                "-fno-wrapv",
            ],
            optional=True,
        ),
        Extension(
            "mpiprox.engine._repeats", ["mpiprox/engine/repeats.c"], libraries=["rt"], optional=True
        ),
    ]
)
