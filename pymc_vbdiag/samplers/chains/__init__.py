"""Hamiltonian chains in the coordinates of a map."""
