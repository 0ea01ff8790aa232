"""Speed, scaling and accuracy, each as a ratio within one run: `python -m benchmarks`."""
