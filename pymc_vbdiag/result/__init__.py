"""The saved form of a result, and the functions that read it."""
