"""Exact draws through a map, and the judgement of what they settle."""
