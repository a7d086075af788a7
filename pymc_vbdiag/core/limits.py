"""The sizes that keep memory bounded."""

# Above this many parameters nothing is stored or computed as a d x d matrix.
MAX_DENSE_DIM = 2000
# The most numbers that one array of draws holds, unless that leaves too few draws to judge by.
MAX_STORED_VALUES = 16_000_000
MIN_STORED_DRAWS = 128
# Flags rest on this many of a Gaussian's draws, however few are kept, if memory allows.
JUDGING_DRAWS = 4000
# Work on many points goes in parts of about this many numbers.
VALUES_AT_ONCE = 1_000_000


def max_draws(dim: int) -> int:
    """Return how many draws of this many parameters to keep at once."""
    return max(MAX_STORED_VALUES // max(dim, 1), MIN_STORED_DRAWS)
