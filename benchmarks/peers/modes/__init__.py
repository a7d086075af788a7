"""`fit` beside other methods, on models with several modes: python -m benchmarks.peers.modes."""
