"""All that a result is made from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_vbdiag.comparison.fits import ComparedFit
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.description import Batching, Compilation, Description, Provenance
from pymc_vbdiag.engine.estimate import Estimate
from pymc_vbdiag.result.flags import Tolerances


@dataclass(frozen=True)
class Outcome:
    """An estimate with its model's labels, and any fit beside it.

    A fit that is NaN has a `provenance`, but could not be `compared`.
    """

    estimate: Estimate
    description: Description
    compilation: Compilation
    tolerances: Tolerances
    provenance: Provenance | None = None
    compared: ComparedFit | None = None

    @property
    def evals(self) -> int:
        """The evaluations of the estimate and of the comparison."""
        return self.estimate.effort.evals + math.ceil(self.compared.evals if self.compared else 0)

    @property
    def batching(self) -> Batching:
        """What is wrong with the batches, of the fit too if there is one."""
        if self.provenance and self.compared:
            return self.provenance.batching
        return self.compilation.batching.lasting()

    @cached_property
    def flat(self) -> Comparison:
        """The fit's moments, or NaN, beside the estimate's on the flat vector."""
        correction = self.estimate.correction
        unknown = np.full_like(correction.moments.values, np.nan)
        mean, sd = self.compared.moments if self.compared else unknown
        return Comparison(mean, sd, *correction.moments[:4], correction.reliable)

    @cached_property
    def owners(self) -> Array:
        """The name of each coordinate's variable."""
        return np.array(self.description.owners)

    def call_again(self, options: str) -> str:
        """Return the call that led here, with other options, as code."""
        call = "check(approx, model" if self.compared else "fit(model"
        data = "data=batches, " if self.estimate.effort.passes else ""
        return f"`pm_vbdiag.{call}, {data}{options})`"
