"""A fit's moments beside the corrected ones."""

from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array

QUANTILES = {"5%": 0.05, "95%": 0.95}


class Comparison(NamedTuple):
    """A fit's moments beside the estimate's, with the errors of their differences."""

    vi_mean: Array
    vi_sd: Array
    mean: Array
    sd: Array
    mcse_mean: Array
    mcse_sd: Array
    reliable: Array

    @property
    def sd_ratio(self) -> Array:
        """The estimate's sd over the fit's; 1 for a constant."""
        return np.where(self.sd == self.vi_sd, 1.0, self.sd / self.vi_sd)

    @property
    def mean_shift(self) -> Array:
        """The fit's mean less the estimate's, in the estimate's sds; 0 for a constant."""
        return np.where(self.vi_mean == self.mean, 0.0, (self.vi_mean - self.mean) / self.sd)
