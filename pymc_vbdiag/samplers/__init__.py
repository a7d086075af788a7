"""Exact draws through a map: by importance weights, or by chains."""
