"""Data with many rows: reading it in passes, and standing in for it with a weighted subsample."""
