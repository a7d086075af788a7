"""The groups of draws, from which ArviZ judges a result without knowing of our verdict."""

from collections.abc import Callable, Mapping

import arviz as az
import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.version import __version__
from pymc_vbdiag.engine.correction import Correction
from pymc_vbdiag.engine.returned import Returned
from pymc_vbdiag.report.evidence import unconstrained_group
from pymc_vbdiag.report.labelling import as_chains
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.result.schema import LIBRARY

# Draws that nothing vouches for are repeats of at most so many, half of what ArviZ asks for.
DISTINCT_IN_DOUBT = 200

Pointwise = Mapping[str, Callable[[Array], dict[str, Array]]]


def draw_groups(outcome: Outcome, pointwise: Pointwise) -> dict[str, xr.Dataset]:
    """Return the corrected draws, the fit's, and all that has a value for each corrected one."""
    correction, description = outcome.estimate.correction, outcome.description
    expand, shown = outcome.estimate.problem.expand, _shown(correction)
    attrs = {
        "arviz_version": az.__version__,
        "inference_library": LIBRARY,
        "inference_library_version": __version__,
    }
    ess = min(correction.draws_ess, DISTINCT_IN_DOUBT if correction.doubts else np.inf)
    stats = {"lp": shown.log_densities, "mode": shown.modes}
    if correction.drawn.is_serial or shown.diverging.any():
        stats["diverging"] = shown.diverging
    groups = {
        "posterior": as_chains(expand(shown.points, None), description, ess=ess, **attrs),
        "sample_stats": as_chains(stats, description, **attrs),
    }
    if outcome.compared:
        groups["approximation"] = as_chains(expand(outcome.compared.draws, None), description)
    for name, function in pointwise.items():
        groups[name] = as_chains(function(shown.points), description)
    return groups | unconstrained_group(shown.points, description)


def _shown(correction: Correction) -> Returned:
    """Repeat draws in doubt, which would look perfect; chains show their own faults."""
    returned, count = correction.returned, len(correction.draws)
    if not correction.doubts or correction.drawn.is_serial:
        return returned
    repeats = -(-count // DISTINCT_IN_DOUBT)
    return returned.take(np.arange(count) // repeats * repeats)
