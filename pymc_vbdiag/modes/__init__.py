"""Find a posterior's modes and symmetries, and give each mode a density of its own."""
