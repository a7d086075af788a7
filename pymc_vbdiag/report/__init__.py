"""Labels, flags, the ArviZ container, the verdict and the summary."""
