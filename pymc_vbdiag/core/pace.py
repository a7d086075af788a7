"""How fast Adam takes a Gaussian fit to its optimum, and how far the fit then wanders.

Adam divides each gradient by its usual size, so a parameter that is far off moves by the learning
rate in each step. Near the optimum the gradient is mostly noise, and the parameter relaxes like an
Ornstein-Uhlenbeck process. PyMC's default optimiser is not advised, since it settles elsewhere:
its window of ten gradients clips the large ones, which biases it wherever their noise is skewed.
"""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array

# Adam takes this many steps to forget a gradient that was e times as large: 2 / (1 - beta2).
MEMORY = 2000
# Above this rate the noise in a log sd alone passes 3%.
FASTEST_RATE = 0.002
# The largest of the means' wanderings should stay within this many posterior sds.
MAX_WANDERING = 0.15
# The noise in this many entries of a row of a full-rank factor does as much harm as that in a mean.
ENTRIES_PER_MEAN = 10
# A fit has arrived within this many posterior sds.
ARRIVAL = 0.1
# A forecast can be short by this factor, since a ridge of many parameters is slower than each.
MARGIN = 4


class Course(NamedTuple):
    """The optimum that a fit has to reach.

    Attributes
    ----------
    mean, sd : array
        The posterior's.
    conditional_sd : array
        Each parameter's given the others, which sets the noise in its gradient.
    batches : float
        The rows of the data over those of a batch. The noise grows with its root.
    """

    mean: Array
    sd: Array
    conditional_sd: Array
    batches: float = 1.0
    is_full_rank: bool = False

    @property
    def steady_rates(self) -> Array:
        """The highest learning rate for each mean at which its wandering does no harm.

        At a rate ``r``, the variance of that is ``r conditional_sd sqrt(batches) / 2``.
        """
        dim = len(self.mean)
        # The largest of d standard normals is about sqrt(2 log 2d).
        variance = (MAX_WANDERING * self.sd) ** 2 / (2 * np.log(2 * dim))
        if self.is_full_rank:
            variance = variance / max(1.0, dim / ENTRIES_PER_MEAN)
        return 2 * variance / (self.conditional_sd * self.batches**0.5)

    @property
    def steady_rate(self) -> float:
        """The highest round learning rate that suits all parameters."""
        return round_down(min(self.steady_rates.min(), FASTEST_RATE))

    def steps(self, mean: Array, sd: Array, rate: float) -> float:
        """Return about how many steps a fit takes from some means and sds."""
        return self.way(mean, sd) / rate + MEMORY * self._e_foldings(mean)

    def way(self, mean: Array, sd: Array) -> float:
        """Return the steps times the learning rate, were the optimiser never held back."""
        gaps = np.abs(mean - self.mean)
        stretches = np.abs(before_softplus(sd) - before_softplus(self.conditional_sd))
        # A time constant is the gradient's noise over the curvature, divided by the rate.
        of_means = (self.sd**2 / self.conditional_sd).max() * self._e_foldings(mean)
        # Below 1 an sd's parameter is its logarithm, and above 1 the sd itself.
        of_sds = max(self.conditional_sd.max(), 1.0)
        return float(gaps.max() + stretches.max() + max(of_means, of_sds) * self.batches**0.5)

    def _e_foldings(self, mean: Array) -> float:
        return float(1 + np.log1p((np.abs(mean - self.mean) / self.sd).max() / ARRIVAL))


def step_limit(steps: float) -> int:
    """Return a round number of steps that will do where so many are forecast."""
    return int(float(f"{MARGIN * steps:.1g}"))


def before_softplus(sd: Array) -> Array:
    """Return the parameter from which PyMC computes an sd."""
    return np.asarray(sd + np.log(-np.expm1(-sd)))


def round_down(value: float) -> float:
    """Return the next lower number that is 1, 2 or 5 times a power of ten."""
    leading, exponent = f"{value:e}".split("e")
    return float(f"{max(one for one in (1, 2, 5) if one <= float(leading))}e{exponent}")
