"""The HDF5 format: writing, reading and checkpoints."""
