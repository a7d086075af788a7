"""Matplotlib plots of a result. Each reads the container alone, and imports pyplot when called."""

from pymc_vbdiag.report.plots.acceptance import plot_acceptance
from pymc_vbdiag.report.plots.correlation import plot_correlation
from pymc_vbdiag.report.plots.flags import plot_flags
from pymc_vbdiag.report.plots.marginals import plot_marginals
from pymc_vbdiag.report.plots.pairs import plot_pairs
from pymc_vbdiag.report.plots.ratios import plot_ratios

__all__ = [
    "plot_acceptance",
    "plot_correlation",
    "plot_flags",
    "plot_marginals",
    "plot_pairs",
    "plot_ratios",
]
