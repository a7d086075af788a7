"""Measurements of the density itself, far beyond where any sample would reach."""
