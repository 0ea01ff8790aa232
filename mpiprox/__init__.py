"""Distributed nonsmooth convex optimisation over real MPI messages."""
