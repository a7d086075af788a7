"""Ways to estimate the posterior, each a `Rung`."""
