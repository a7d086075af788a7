"""Random PyMC models with exactly known means and sds, each with a real ADVI fit."""
