"""Accuracy and speed, each beside a published figure or a peer. Run `python -m benchmarks`."""
