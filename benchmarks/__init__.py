"""Accuracy and cost benchmarks. Run them from the root of the project, with `python -m`."""
