"""Find out what a PyMC variational fit got wrong, and correct it."""

from pymc_vbdiag import methods
from pymc_vbdiag.bridge.problem import flatten
from pymc_vbdiag.check import check
from pymc_vbdiag.report.summary import summary
from pymc_vbdiag.version import __version__

__all__ = ["__version__", "check", "flatten", "methods", "summary"]
