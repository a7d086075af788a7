"""Find out what a PyMC variational fit got wrong, and correct it."""
