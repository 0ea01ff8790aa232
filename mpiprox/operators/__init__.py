"""Objectives and constraint sets."""

from mpiprox.operators import arithmetic  # noqa: F401
