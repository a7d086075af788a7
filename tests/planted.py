"""Results with chosen numbers, for cases that a real check would be slow to reach."""

import numpy as np
import xarray as xr
from scipy import special

from pymc_vbdiag.core.arviz_compat import get_group, make_container
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.report.evidence import flat_dataset
from pymc_vbdiag.result.flags import Tolerances, assign_flags
from pymc_vbdiag.result.schema import (
    MATRIX,
    QUANTILE_AXES,
    STATISTIC_DIM,
    STATISTICS,
    STORED_LEVELS,
)

DRAWS = 400


def planted(shift, ratio, *, reliable=True, names=None, corr=None):
    """One variable `x` along the dim `k`, whose posterior is standard normal."""
    shift, ratio, reliable = (np.array(a) for a in np.broadcast_arrays(shift, ratio, reliable))
    size, rng = len(shift), np.random.default_rng(0)
    names = [str(i) for i in range(size)] if names is None else names
    corr = np.eye(size) if corr is None else corr
    labels, ones = [f"x[{name}]" for name in names], np.ones(size)
    flat = Comparison(shift, 1 / ratio, 0 * ones, ones, 0.01 * ones, 0.01 * ones, reliable)
    flags = assign_flags(flat, Tolerances())
    columns = flat._asdict() | {"sd_ratio": flat.sd_ratio, "mean_shift": flat.mean_shift}
    statistics = np.array([columns.get(name, np.nan * ones) for name in STATISTICS], dtype=float)
    quantiles = np.array(np.broadcast_arrays(special.ndtri(STORED_LEVELS)[:, None], 0.03, reliable))
    noise = rng.normal(size=(2, 1, DRAWS, size))

    def along_k(dims, values, **coords):
        return xr.Dataset({"x": ((*dims, "k"), values)}, {"k": names, **coords})

    def along_param(variables, **attrs):
        return flat_dataset({k: ("param", v) for k, v in variables.items()}, labels, **attrs)

    diagnostics = along_param(
        columns | {"flag": flags}, mean_tolerance=0.25, sd_tolerance=1.2, verdict="Planted."
    )
    rates = {"sd": ones, "fit_acceptance_rate": np.linspace(0.9, 0.5, size)}
    return make_container(
        {
            "posterior": along_k(("chain", "draw"), noise[0] @ np.linalg.cholesky(corr).T),
            "approximation": along_k(("chain", "draw"), shift + noise[1] / ratio),
            "flags": along_k((), flags),
            "statistics": along_k((STATISTIC_DIM,), statistics, **{STATISTIC_DIM: [*STATISTICS]}),
            "quantiles": along_k(tuple(QUANTILE_AXES), quantiles, **QUANTILE_AXES),
            "diagnostics": diagnostics.assign(cov=(MATRIX, corr)),
            "marginal": along_param(rates),
        }
    )


def edited(result, **changes):
    """Copy a result, passing each named group through a function, or dropping it for None."""
    names = list(result.children) if isinstance(result, xr.DataTree) else result.groups()
    groups = {name: get_group(result, name).copy(deep=True) for name in names}
    for name, change in changes.items():
        groups[name] = change and change(groups[name])
    return make_container({name: group for name, group in groups.items() if group is not None})
