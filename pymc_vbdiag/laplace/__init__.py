"""Conditional Gaussians, their quadrature and their sparse factors."""
