"""Maps from a standard normal towards the posterior, which weights and chains both draw through."""
