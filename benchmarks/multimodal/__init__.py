"""Random PyMC models that tend to have several modes, with exactly known moments."""
