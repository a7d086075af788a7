"""Find out what a PyMC variational fit got wrong, and correct it."""

from pymc_vbdiag import methods
from pymc_vbdiag.api.callback import StopWhenConverged
from pymc_vbdiag.api.check import check, fit
from pymc_vbdiag.api.compare import compare
from pymc_vbdiag.api.derive import derive
from pymc_vbdiag.api.models import flatten, full_data_model
from pymc_vbdiag.api.next_steps import corrected_approx, fit_kwargs, nuts_kwargs
from pymc_vbdiag.api.summary import summary
from pymc_vbdiag.core.version import __version__
from pymc_vbdiag.page.html import html_report
from pymc_vbdiag.plots import (
    plot_acceptance,
    plot_compare,
    plot_correlation,
    plot_flags,
    plot_marginals,
    plot_pairs,
    plot_ratios,
)
from pymc_vbdiag.result.assertions import assert_ok, assert_reliable
from pymc_vbdiag.result.covariance import covariance

__all__ = [
    "StopWhenConverged",
    "__version__",
    "assert_ok",
    "assert_reliable",
    "check",
    "compare",
    "corrected_approx",
    "covariance",
    "derive",
    "fit",
    "fit_kwargs",
    "flatten",
    "full_data_model",
    "html_report",
    "methods",
    "nuts_kwargs",
    "plot_acceptance",
    "plot_compare",
    "plot_correlation",
    "plot_flags",
    "plot_marginals",
    "plot_pairs",
    "plot_ratios",
    "summary",
]
