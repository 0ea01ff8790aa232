"""Graphs, weights, schedules E(k), faults, and the checks of the assumptions."""
