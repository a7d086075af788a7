"""Matplotlib plots of a result. Each reads the container alone, and imports pyplot when called."""

from pymc_vbdiag.plots.acceptance import plot_acceptance
from pymc_vbdiag.plots.compare import plot_compare
from pymc_vbdiag.plots.correlation import plot_correlation
from pymc_vbdiag.plots.flags import plot_flags
from pymc_vbdiag.plots.marginals import plot_marginals
from pymc_vbdiag.plots.pairs import plot_pairs
from pymc_vbdiag.plots.ratios import plot_ratios

__all__ = [
    "plot_acceptance",
    "plot_compare",
    "plot_correlation",
    "plot_flags",
    "plot_marginals",
    "plot_pairs",
    "plot_ratios",
]
