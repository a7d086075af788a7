"""Translate PyTensor graphs into the programs of `pymc_vbdiag.native`."""
