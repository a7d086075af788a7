"""The best Gaussian of a fit's own family, and how far the fit is from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, correlation
from pymc_vbdiag.core.pace import Course
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.methods.affine import AffineResult, affine

# On this many draws the optimum's own noise is a few hundredths of an sd.
DRAWS = 512
# This many tell one mode from another.
ROUGH_DRAWS = 32
# A full factor needs this many draws for each parameter.
DRAWS_PER_PARAMETER = 8
# The solver may pass over its draws this often.
MAX_PASSES = 100
# Two optima that are this many sds apart belong to different modes.
OTHER_MODE = 2.0
# A funnel is up to this many times as wide as its Gaussian. More comes from remote mass, such as
# another mode, which says nothing of how near a fit is to its optimum.
MAX_WIDENING = 5.0
# An error e in a log sd costs as much ELBO as a shift of sqrt(2) e sds.
WEIGHT_OF_LOG_SD = 2**0.5


@dataclass(frozen=True)
class Optimum:
    """The Gaussian with the best ELBO for a `target`, and the posterior sds to measure by.

    The rows of the data make so many of the fit's `batches`.
    """

    gaussian: Gaussian
    posterior_sd: Array
    target: Target
    batches: float

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, estimate: Estimate, batches: float, rng: np.random.Generator, *, is_full_rank: bool
    ) -> "Optimum":
        """Maximise the ELBO on fixed draws by the affine method, near an estimate's centre."""
        target, rough = estimate.problem.target, estimate.survey.affine.gaussian
        # The estimate's centre may be a saddle, which a noisy optimiser would leave.
        (mean,) = Gaussian(rough.mean, rough.conditional_sd / 2).draw(1, rng)
        if is_full_rank:
            draws = max(DRAWS, DRAWS_PER_PARAMETER * rough.dim)
            best = _climb(target, Gaussian(mean, rough.factor), "lower", draws, rng)
        else:
            best = _climb(target, Gaussian(mean, rough.conditional_sd), "diagonal", DRAWS, rng)
        sd = np.fmax(best.sd, estimate.correction.moments.sd)
        if not rough.is_diagonal:
            sd = np.minimum(sd, MAX_WIDENING * np.maximum(best.sd, rough.sd))
        return cls(best.gaussian, sd, target, batches)

    @property
    def course(self) -> Course:
        """What an optimiser has to reach."""
        best = self.gaussian
        is_full_rank = not best.is_diagonal
        return Course(best.mean, self.posterior_sd, best.conditional_sd, self.batches, is_full_rank)

    @cached_property
    def sluggishness(self) -> Array:
        """For each of the `gaps`, its time constant in steps times the size of a step.

        That is its gradient's noise over its curvature.
        """
        best = self.gaussian
        ratios = np.r_[self.posterior_sd, best.sd] / np.tile(best.conditional_sd, 2)
        return np.r_[ratios, 1.0] * self.batches**0.5

    def gaps(self, fit: Gaussian) -> Array:
        """Return the errors of a fit's means and of its sds, and the largest of a correlation."""
        best, in_correlation = self.gaussian, 0.0
        if not best.is_diagonal:
            in_correlation = np.abs(correlation(fit.cov) - self._correlation).max()
        shifts = (fit.mean - best.mean) / self.posterior_sd
        return np.concatenate(
            [shifts, WEIGHT_OF_LOG_SD * np.log(fit.sd / best.sd), [in_correlation]]
        )

    @np.errstate(all="ignore")
    def misses(self, fit: Gaussian, rng: np.random.Generator) -> bool:
        """Return whether the ELBO rises from a fit to another optimum than this one."""
        if not self._is_apart(fit.mean):
            return False
        start = Gaussian(fit.mean, fit.conditional_sd)
        return self._is_apart(_climb(self.target, start, "diagonal", ROUGH_DRAWS, rng).mean)

    @cached_property
    def _correlation(self) -> Array:
        return correlation(self.gaussian.cov)

    def _is_apart(self, mean: Array) -> bool:
        return bool((np.abs(mean - self.gaussian.mean) > OTHER_MODE * self.posterior_sd).any())


def _climb(
    target: Target, start: Gaussian, structure: str, draws: int, rng: np.random.Generator
) -> AffineResult:
    with target.limit(MAX_PASSES * draws):
        fit = Fit.from_gaussian(start)
        return affine(target, fit, structure=structure, draws=draws, random_seed=rng)
