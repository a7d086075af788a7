"""The quantities that a check is to settle, and how noisy they still are."""

from functools import partial

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_STORED_VALUES
from pymc_vbdiag.refine.context import Context
from pymc_vbdiag.refine.derived import (
    MAX_KURTOSIS,
    Standing,
    derive,
    values_of,
)
from pymc_vbdiag.refine.estimate import Estimate


def asked_for(estimate: Estimate, noises: Array, standing: Standing, context: Context) -> Array:
    """Turn the parameters' reducible and total noise into that of the quantities to settle."""
    problem, sample, identified = context.problem, estimate.sample, ~context.unidentified
    if (
        sample is None
        or not problem.variables
        or (context.settings.wanted is None and identified.all())
    ):
        return noises[:, identified]
    # Other estimates return draws that are as good as their moments.
    is_raw, parts = estimate.gaussian is None and estimate.pool is None, []
    for name, variable in problem.variables.items():
        behind = variable.own if variable.is_aligned else variable.sources
        sources = noises[:, behind][:, identified[behind]]
        if (
            variable.is_identity
            or not is_raw
            or not 0 < variable.size * estimate.draws <= MAX_STORED_VALUES
        ):
            parts.append(sources)
            continue
        expand = partial(values_of, problem, name)
        found = derive(variable, expand(sample.points), sample, standing, expand)
        own = found.moments
        # What a few extreme draws own is not worth waiting for.
        is_regular = np.isfinite(own.noise) & (own.kurtosis < MAX_KURTOSIS)
        total = own.noise[is_regular & found.is_identified]
        parts.append(np.array([np.minimum(total, 1.0), total]))
        if variable.is_aligned or (~is_regular & (own.sd != 0)).any():
            parts.append(sources)
    return np.hstack(parts)
