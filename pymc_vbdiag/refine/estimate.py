"""What every rung hands to the judge: moments, their errors, and the evidence about them."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.covariance import Covariance
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Progress
from pymc_vbdiag.refine.derived import Standing
from pymc_vbdiag.refine.moments import Moments, Sample
from pymc_vbdiag.refine.witnesses.gradients import Chords

# In terms of Moments.noise: what a rung aims for; what is not worth a dearer rung; and what is
# still reliable, which leaves a factor 1.2 in a standard deviation four errors away.
GOAL_NOISE = 0.02
ACCEPTABLE_NOISE = 0.032
MAX_NOISE = 0.045
# What the worst correlation should be within.
GOAL_CORRELATION = 0.03


@dataclass(frozen=True)
class Evidence:
    """What a rung saw of its own sampling. It draws no conclusion from any of it.

    Attributes
    ----------
    span : array of shape (2, d)
        The lowest and the highest value of each parameter that the draws reached.
    ess : float
        The effective number of draws.
    khat, efficiency : float
        Of importance weights: Pareto k, and the effective share of the draws.
    chains, rhat : optional
        The number of chains, and each parameter's R-hat.
    divergent, lost : float
        The share of transitions that diverged, and of the mass for which no proposal was found.
    divergent_at : array, optional
        The points from which transitions diverged.
    held : array
        The hyperparameters, whose measured marginals shaped the sampling.
    blind : array
        The parameters whose tails this kind of sampling can miss without any sign.
    cut_off : array or float
        What the draws that were left out as remote would add to each sd, as a share of it.
    quadrature : array or float
        The errors of means and sds, in sds, that the error of a quadrature rule can cause.
    """

    span: Array = field(default_factory=no_indices)
    ess: float = 0.0
    khat: float = np.nan
    efficiency: float = 1.0
    chains: int = 0
    rhat: Array | None = None
    divergent: float = 0.0
    lost: float = 0.0
    divergent_at: Array | None = None
    held: Array = field(default_factory=no_indices)
    blind: Array = field(default_factory=no_indices)
    cut_off: Array | float = 0.0
    quadrature: Array | float = 0.0


@dataclass(frozen=True)
class Estimate:
    """One rung's answer so far.

    Attributes
    ----------
    source : str
        The rung's name in the result.
    moments : Moments
        From values of the log density alone.
    sample : Sample, optional
        The weighted draws behind them.
    assisted : Moments, optional
        With the help of control variates. Those from gradients are to be checked along `chords`.
    allowance, ceiling : float
        The evaluations that are worth spending here once the errors are acceptable, and those
        that are worth spending to get there rather than trying the next rung.
    gaussian : Gaussian, optional
        A shape that is as good as the draws, if the posterior is that close to normal.
    covariance : callable, optional
        Completes the judged moments to a covariance. By default the `gaussian` or `sample` does.
    pool : callable, optional
        Given them, a count and a generator, makes draws that are better than the sample's own.
    progress : Progress, optional
        What a later check could go on from.
    """

    source: str
    moments: Moments
    sample: Sample | None = None
    evidence: Evidence = field(default_factory=Evidence)
    assisted: Moments | None = None
    chords: Chords | None = None
    allowance: float = 5000
    ceiling: float = 15_000
    gaussian: Gaussian | None = None
    covariance: Callable[[Moments], Covariance] | None = None
    pool: Callable[[Moments, int, np.random.Generator], Sample] | None = None
    progress: Progress | None = None

    @property
    def draws(self) -> int:
        """The number of draws behind it."""
        return 0 if self.sample is None else len(self.sample.points)

    @classmethod
    def untested(cls, source: str, gaussian: Gaussian) -> "Estimate":
        """Wrap a Gaussian whose error is unknown."""
        unknown = np.full(gaussian.dim, np.nan)
        return cls(source, Moments(gaussian.mean, gaussian.sd, *[unknown] * 4), gaussian=gaussian)


class Judgement(NamedTuple):
    """What the judge made of an estimate.

    Attributes
    ----------
    moments : Moments
        With errors that cover all that speaks against them.
    noise : float
        The largest `Moments.noise` that more draws, or another rung, could reduce, among the
        quantities that were asked for.
    noises : array
        That of each of them, whether it can be reduced or not.
    doubt : str
        Why no parameter can be trusted; empty if there is no such reason.
    contradicted : array
        The parameters whose own density was seen to differ, the worst first.
    """

    estimate: Estimate
    moments: Moments
    noise: float
    noises: Array
    doubt: str
    contradicted: Array
    standing: Standing

    @property
    def reliable(self) -> Array:
        """Whether each parameter's mean and standard deviation can be trusted."""
        return (self.moments.noise < MAX_NOISE) & (not self.doubt)


# A rung yields ever better estimates. It is sent the factor by which to multiply its draws.
Estimates: TypeAlias = Generator[Estimate, float, None]
