"""The version and the dims of a stored result."""

from pymc_vbdiag.core.comparison import QUANTILES, Comparison
from pymc_vbdiag.core.intervals import STORED_INTERVALS, Intervals, levels_of

FORMAT_VERSION = 1
LIBRARY = "pymc_vbdiag"
STATISTIC_DIM = "statistic__"
LEVEL_DIM = "level__"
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
    "reliable_interval",
)
STORED_LEVELS = levels_of(*STORED_INTERVALS)
QUANTILE_AXES = {STATISTIC_DIM: list(Intervals._fields[1:]), LEVEL_DIM: STORED_LEVELS}
CHAINS = ("chain", "draw", "param")
