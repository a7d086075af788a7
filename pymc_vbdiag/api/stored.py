"""Judge a quantity by a result's stored draws, which is all that is left of its sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.comparison.quantities import Fitted, compare_quantity
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.engine.correction import Quantity
from pymc_vbdiag.judge.assessment import (
    MAX_NOISE,
    Assessment,
    assess,
    inherited,
    noise_by_rhat,
    with_events,
    with_jumps,
    with_rare_events,
)
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.report.container import stored_arrays
from pymc_vbdiag.result.derived import SAMPLE_DIMS, Reads, as_rows
from pymc_vbdiag.result.schema import DERIVED, QUANTILE_AXES, STATISTIC_DIM, STATISTICS
from pymc_vbdiag.result.selection import tolerances_of
from pymc_vbdiag.sample.quantiles import Part
from pymc_vbdiag.sample.weighted import Sample

Groups = Mapping[str, xr.Dataset]
PerVariable = Mapping[Any, xr.DataArray]

# An unreliable element passes on at least this error, in sds, so that a copy of it is unreliable.
LEAST_PASSED_ERROR = 1.25 * MAX_NOISE
# A shorter chain has no autocorrelations to measure.
SHORTEST_CHAIN = 8
# Where predictions are looked for, in this order.
PREDICTIVE = ("predictions", "posterior_predictive")


def stored_sample(posterior: xr.Dataset, points: Array) -> tuple[Sample, float]:
    """Wrap rows that go with a posterior's draws; also return a factor on all their errors.

    The order of several chains shows what their draws are worth. One chain may be shuffled, as in
    older results, so its stored effective size counts instead.
    """
    chains = posterior.sizes["chain"]
    if chains > 1 and posterior.sizes["draw"] >= SHORTEST_CHAIN:
        return Sample.unweighted(points, chains), 1.0
    size = np.clip(posterior.attrs.get("ess", len(points)), 1, len(points))
    return Sample.unweighted(points), float(np.sqrt(len(points) / size))


def row_of(statistics: PerVariable, name: str) -> dict[Any, xr.DataArray]:
    """Return one statistic of every variable."""
    return {key: own.sel({STATISTIC_DIM: name}, drop=True) for key, own in statistics.items()}


def judge_draws(
    draws: xr.DataArray,
    reads: Reads,
    statistics: PerVariable,
    expand: Callable[[Array], Array] | None,
) -> tuple[Quantity, Assessment]:
    """Judge a function of what was read, which `expand` computes elsewhere if it is known.

    The second value is the assessment by its own draws alone.
    """
    values = as_rows(draws)
    sample, inflation = stored_sample(reads.dataset, reads.values())
    found = assess(sample, values)
    moments = found.moments.replaced(found.moments.values, inflation * found.moments.errors)
    # The chains' agreement was judged on all their draws, and is passed on from there.
    alone = replace(found, moments=moments, rhat=np.full(len(found.rhat), np.nan))
    if expand is None:
        alone = with_events(sample, alone, np.full(len(found.rhat), values.dtype.kind != "f"))
    elif sample.points.size:
        sources = np.arange(sample.points.shape[1])
        alone = with_rare_events(sample, with_jumps(sample, sources, values, alone, expand), expand)
    found = alone.disputed(_passed_on(statistics, reads, sample, values))
    doubts = frozenset({Doubt.INHERITED} if is_in_doubt(statistics) else ())
    returned = values.reshape(-1, *draws.shape[len(SAMPLE_DIMS) :])
    parts = [Part(sample, inflation=inflation)]
    return Quantity.of(found, parts, lambda: values, returned, doubts), alone


def is_in_doubt(statistics: PerVariable) -> bool:
    """Return whether nothing is reliable. A result keeps no doubts, but any doubt leaves it so."""
    return not any(
        own.sel({STATISTIC_DIM: row}).any()
        for own in statistics.values()
        for row in ("reliable", "reliable_interval")
        if row in own[STATISTIC_DIM]
    )


def judge_added(groups: Groups, draws: xr.DataArray) -> Quantity:
    """Judge a variable that was drawn afterwards, and may depend on any free one."""
    posterior, statistics = groups["posterior"], groups["statistics"]
    try:
        reads = Reads(posterior.sel({dim: draws[dim].values for dim in SAMPLE_DIMS}))
    except KeyError:
        raise ValueError(
            f"Expected draws of {draws.name} that were made from this result's posterior, got "
            "some with other chains or draws."
        ) from None
    for name, is_reliable in row_of(statistics, "reliable").items():
        if name in posterior and not statistics[name].attrs.get(DERIVED):
            reads.mark(name, is_reliable.values == 0)
    return judge_draws(draws, reads, statistics, None)[0]


def as_stored(
    groups: Groups, quantity: Quantity, draws: xr.DataArray, fitted: Fitted | None = None
) -> dict[str, xr.DataArray]:
    """Return what each group holds of a judged variable."""
    tolerances = tolerances_of(groups["diagnostics"])
    flags, rows, ends = stored_arrays(quantity, compare_quantity(quantity, fitted), tolerances)
    cell = draws.isel(chain=0, draw=0, drop=True)

    def along(values: Array, axes: Mapping[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, {**axes, **cell.coords}, (*axes, *cell.dims))

    statistics = along(rows, {STATISTIC_DIM: list(STATISTICS)}).assign_attrs({DERIVED: 1})
    return {
        "posterior": draws,
        "statistics": statistics.sel({STATISTIC_DIM: groups["statistics"][STATISTIC_DIM]}),
        "quantiles": along(ends, QUANTILE_AXES),
        "flags": along(flags, {}),
    }


def _passed_on(statistics: PerVariable, reads: Reads, sample: Sample, values: Array) -> Array:
    """Return the errors, in sds, that the unreliable elements which were read pass on."""
    sd, mcse_mean, mcse_sd, reliable, rhat = (
        reads.of(row_of(statistics, row))
        for row in ("sd", "mcse_mean", "mcse_sd", "reliable", "r_hat")
    )
    least = np.fmax(noise_by_rhat(rhat), LEAST_PASSED_ERROR)
    bias = np.nan_to_num([mcse_mean / sd, mcse_sd / sd], nan=1.0, posinf=1.0)
    bias = np.where(reliable > 0, 0.0, np.minimum(np.maximum(bias, least), 1.0))
    return inherited(sample, values, np.arange(len(sd)), bias)
