"""The one place that says what is reliable: for either scale, and for any later quantity."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.judge.assessment import MAX_NOISE, Assessment
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.judgement import UNMIXED_RHAT
from pymc_vbdiag.sample.weighted import Moments, Sample, column_slices

# With fewer draws, the errors themselves are too rough to go by.
FEWEST_DRAWS = 128
# The log sd of the returned draws may differ from the whole sample's by this much,
MAX_DRAWN_GAP = 0.17
# or by so many of the errors that as few normal draws would have.
DRAWN_ERRORS = 5.0


@dataclass(frozen=True)
class Verdict:
    """What may be said of some elements.

    Attributes
    ----------
    doubts : set
        Those about the whole sample.
    is_shown : boolean array
        Whether the draws that the user gets have an element's sd.
    """

    assessment: Assessment
    doubts: frozenset[Doubt]
    is_shown: Array

    @classmethod
    def of(
        cls,
        assessment: Assessment,
        sample: Sample,
        returned: Array | None,
        doubts: frozenset[Doubt],
    ) -> "Verdict":
        """Conclude from a sample's assessment, and from any values that the user gets of it."""
        if len(sample) < FEWEST_DRAWS:
            doubts |= {Doubt.FEW_DRAWS}
        if returned is None:
            return cls(assessment, doubts, np.ones(len(assessment.noise), dtype=bool))
        is_shown = is_shown_by(returned, assessment.moments)
        return cls(assessment, doubts, is_shown | assessment.is_binary)

    @property
    def moments(self) -> Moments:
        """The elements' moments, with all their errors."""
        return self.assessment.moments

    @property
    def is_undisputed(self) -> Array:
        """Whether nothing speaks against an element's estimate, however noisy that is."""
        bias, rhat = self.assessment.bias, self.assessment.rhat
        is_unbiased = np.maximum(bias[0] / 2, bias[1]) < MAX_NOISE
        return is_unbiased & ~(rhat > UNMIXED_RHAT) & (not self.doubts)

    @property
    def reliable(self) -> Array:
        """Whether an element's mean and standard deviation can be trusted."""
        return self.is_undisputed & self.assessment.is_precise & self.is_shown

    @property
    def is_hopeless(self) -> Array:
        """Whether more evaluations would not make an element reliable."""
        found = self.assessment
        return found.is_hopeless | found.has_long_tails | (found.is_precise & ~self.reliable)

    def revised(self, doubts: Iterable[Doubt] = (), error: float = 0.0) -> "Verdict":
        """Judge again with further doubts, and with a further error in sds; NaN if unknown."""
        assessment = self.assessment.disputed(np.array(error)) if error else self.assessment
        return replace(self, assessment=assessment, doubts=self.doubts.union(doubts))

    def disputed(self, errors: Array) -> "Verdict":
        """Judge again with further errors of the means and the sds, as two rows in sds."""
        return replace(self, assessment=self.assessment.disputed(errors))

    def roughly(self, error: float) -> "Verdict":
        """Give what is not reliable an `error`, in sds, in place of all that speaks against it."""
        moments, size = self.moments, len(self.is_shown)
        errors = np.where(self.reliable, moments.errors, error * moments.sd)
        moments = moments.replaced(moments.values, errors)
        no, yes = np.zeros(size, dtype=bool), np.ones(size, dtype=bool)
        bias, rhat = np.zeros((2, size)), np.full(size, np.nan)
        found = Assessment(moments, bias, rhat, yes, no, no, no, self.assessment.is_binary)
        return Verdict(found, frozenset(), self.is_shown)


def is_shown_by(drawn: Array, moments: Moments) -> Array:
    """Return whether the returned draws of each element have the sd of the whole sample.

    They need not, where rare values own the variance.
    """
    sd = np.concatenate([drawn[:, own].std(axis=0, dtype=float) for own in column_slices(drawn)])
    limit = max(MAX_DRAWN_GAP, DRAWN_ERRORS / np.sqrt(2 * len(drawn)))
    return (
        (moments.sd == 0)
        | (len(drawn) < 2 * DRAWN_ERRORS**2)
        | (np.abs(np.log(sd / moments.sd)) < limit)
    )
