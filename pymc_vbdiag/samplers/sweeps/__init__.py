"""Chains that update one element at a time, where modes multiply or the density jumps."""
