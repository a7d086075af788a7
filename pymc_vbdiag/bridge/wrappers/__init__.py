"""Models of other libraries that hold a PyMC model. Neither library is ever imported."""
