"""Numerical tools that know nothing of the methods or the engine."""
