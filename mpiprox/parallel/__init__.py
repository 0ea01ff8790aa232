"""Ownership, exchange, gathering and ending together: the only importer of mpi4py."""
