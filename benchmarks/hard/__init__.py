"""Hard everyday models on simulated data, timed against nutpie."""
