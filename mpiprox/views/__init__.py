"""Runs as tables, datasets and plots. They know a run only by its attributes."""
