"""Read any kind of fit as flat vectors, and make PyMC objects from a result."""
