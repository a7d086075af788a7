"""The version and the dims of a stored result."""

from pymc_vbdiag.core.comparison import QUANTILES, Comparison

FORMAT_VERSION = 1
STATISTIC_DIM = "statistic__"
# The attribute of a variable in ``statistics`` that says whether it is not a free one.
DERIVED = "is_derived"
MATRIX = ("param", "param_bis")
FACTOR = ("param", "component")
PAIRS = ("axis", "axis_bis")
STATISTICS = (
    *Comparison._fields,
    "sd_ratio",
    "mean_shift",
    *(f"vi_{name}" for name in QUANTILES),
    *QUANTILES,
    "ess",
    "r_hat",
)
CHAINS = ("chain", "draw", "param")
