"""Share batches of evaluations among the workers of a ``concurrent.futures`` executor."""
