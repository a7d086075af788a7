"""`check` beside NUTS and the other fast methods: python -m benchmarks.peers."""
