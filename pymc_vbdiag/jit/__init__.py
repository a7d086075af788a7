"""Compile array programs of fixed shapes to machine code, in a fraction of a second.

Numba takes seconds for a log density, which is more than most checks need for everything else.
With every shape and index known beforehand, little is left to compile: flat loops over doubles,
scatters, and calls of BLAS. Only ``lowering`` knows PyTensor, and nothing here knows the rest
of the package.
"""
