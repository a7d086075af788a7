"""Draws with weights, and the moments and errors of any function of them."""
