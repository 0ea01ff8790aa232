"""Running every combination of some values, into a folder."""
