"""The sizes that keep memory bounded."""

import math

from pymc_vbdiag.core.memory import BYTES_PER_VALUE, free_address_space

# Above this many parameters nothing is stored or computed as a d x d matrix.
MAX_DENSE_DIM = 2000
# The most numbers that a cache or a temporary array holds.
MAX_STORED_VALUES = 16_000_000
# The most numbers, and the range of the draws, that a sample holds.
MAX_SAMPLE_VALUES = 160_000_000
# A sample may have this many draws however large the model is,
MIN_SAMPLE_DRAWS = 128
# and no more than this however small.
MAX_SAMPLE_DRAWS = 100_000
# Under a limit on the address space, a sample leaves room for its copies and for other samples.
SAMPLE_SHARE = 1 / 8
# A result keeps its chains only if they have at most this many numbers.
MAX_KEPT_VALUES = 8_000_000
# Flags rest on this many of the fit's draws, however few are kept, if memory allows.
JUDGING_DRAWS = 4000
# Work on many points goes in parts of about this many numbers.
VALUES_AT_ONCE = 1_000_000


def max_draws(dim: int) -> int:
    """Return how many draws of this many parameters to keep at once."""
    values = int(min(MAX_SAMPLE_VALUES, SAMPLE_SHARE * free_address_space() / BYTES_PER_VALUE))
    return min(max(values // max(dim, 1), MIN_SAMPLE_DRAWS), MAX_SAMPLE_DRAWS)


def chain_count(draws: int) -> int:
    """Return how many equally long chains so many returned draws make: four, if they divide."""
    return math.gcd(draws, 4)
