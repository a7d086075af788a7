"""The three diagnostics of Zhao and Marriott (arXiv:1309.5117), and the VBAIMH that reads them.

They work on flat vectors, so they need no PyMC model: give them a log density and a fit.
"""

from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import expected_acceptance_rate
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import affine
from pymc_vbdiag.methods.marginal import marginal
from pymc_vbdiag.methods.stepwise import stepwise
from pymc_vbdiag.methods.vbaimh import acceptance_rate, vbaimh

__all__ = [
    "Fit",
    "Target",
    "acceptance_rate",
    "affine",
    "expected_acceptance_rate",
    "marginal",
    "stepwise",
    "vbaimh",
]
