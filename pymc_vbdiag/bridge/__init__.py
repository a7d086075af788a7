"""The only importer of PyMC and PyTensor: models and fits in, flat vectors out, and back."""
