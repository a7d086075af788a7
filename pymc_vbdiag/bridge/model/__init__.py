"""Read a PyMC model: its layout, its data, its graph and its priors."""
