"""Translate PyTensor graphs into programs."""
