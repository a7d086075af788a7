"""Join the estimates of a posterior's modes, each by its share of the mass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance, Dependence, LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.engine.correction import Correction, Quantity
from pymc_vbdiag.engine.estimate import Estimate, Modes
from pymc_vbdiag.engine.evidence import NoIntegral
from pymc_vbdiag.engine.returned import Returned
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.judge.mixtures import mixed, moved_by_mass
from pymc_vbdiag.judge.verdicts import Verdict
from pymc_vbdiag.modes.listing import Listing, Mode
from pymc_vbdiag.modes.search import Search
from pymc_vbdiag.sample.drawn import LogIntegral
from pymc_vbdiag.sample.quantiles import Part, pooled
from pymc_vbdiag.sample.weighted import Sample

# The least error of the logarithm of a mass that no sound sample has measured.
ROUGH_MASS_ERROR = 0.7
# What speaks against the sample of a mode with less than this share counts only as an error,
MINOR_SHARE = 0.01
# of this many of its own sds.
MINOR_ERROR = 1.0
# A mode that is left out counts against each quantity by this many of its Gaussian's draws.
OMITTED_DRAWS = 8
# Where a search fell short, this share of the mass is taken to lie elsewhere.
UNSEARCHED_SHARE = 0.2


def joined(
    problem: Problem,
    parts: Sequence[Estimate],
    listing: Listing,
    found: Search,
    rng: np.random.Generator,
) -> Estimate:
    """Join the estimates of a listing's first modes, and hold all other mass against them."""
    kept, omitted = listing.kept[: len(parts)], [*listing.kept[len(parts) :], *listing.omitted]
    log_masses, errors = np.transpose([_log_mass(*pair) for pair in zip(parts, kept, strict=True)])
    shares, whole = special.softmax(log_masses), parts[0]
    # Rough masses are held against each other, since all are too small by about as much.
    rough = special.softmax([mode.log_mass for mode in (*kept, *omitted)])[len(kept) :]
    order = sorted(range(len(kept)), key=lambda i: (kept[i] is not listing.home, -shares[i]))
    is_home_kept = kept[order[0]] is listing.home
    if len(parts) > 1:
        numbers = np.argsort(order) + int(not is_home_kept)
        whole = _mixture(problem, parts, (log_masses, errors), numbers, rng)
    elif not is_home_kept:
        whole = whole.returning(modes=whole.correction.returned.modes + 1)
    whole = _held_against(whole, omitted, rough, found.elsewhere, rng)

    moments = [parts[i].correction.moments for i in order]
    rows = [
        (Gaussian(one.mean, one.sd), share * (1 - rough.sum()), error)
        for one, share, error in zip(
            moments, shares[order], _share_errors(shares, errors)[order], strict=True
        )
    ]
    if not is_home_kept:
        own = sum(share for mode, share in zip(omitted, rough, strict=True) if mode is listing.home)
        rows.insert(0, (listing.home.gaussian, own, np.nan))
    gaussians, all_shares, all_errors = zip(*rows, strict=True)
    is_complete = found.elsewhere is None
    modes = Modes(
        list(gaussians), np.array(all_shares), np.array(all_errors), found.starts, is_complete
    )
    return replace(whole, modes=modes)


def _log_mass(part: Estimate, mode: Mode) -> LogIntegral:
    if isinstance(part.log_integral, LogIntegral):
        return part.log_integral
    return LogIntegral(np.nan_to_num(mode.log_mass), max(mode.error, ROUGH_MASS_ERROR))


def _share_errors(shares: Array, errors: Array) -> Array:
    return np.asarray(np.linalg.norm((np.diag(shares) - np.outer(shares, shares)) * errors, axis=1))


def _mixture(
    problem: Problem,
    parts: Sequence[Estimate],
    masses: tuple[Array, Array],
    numbers: Array,
    rng: np.random.Generator,
) -> Estimate:
    """Return the first part's estimate, with a correction and a verdict on all of them."""
    (log_masses, errors), shares = masses, special.softmax(masses[0])
    own = [_tolerated(part.correction, share) for part, share in zip(parts, shares, strict=True)]
    doubts = frozenset().union(*(one.doubts for one in own))

    def as_parts(samples: list[Sample]) -> list[Part]:
        return list(map(Part, samples, shares, errors))

    sample = pooled(as_parts([one.drawn.sample for one in own]))
    chosen = Sample(np.empty((len(own), 0)), shares).resample(len(own[0].draws), rng)
    returned, variables = _interleaved([one.returned for one in own], chosen, numbers), {}
    for name in problem.variables:
        quantities = [one.variables[name] for one in own]
        variables[name] = Quantity.of(
            mixed([one.verdict.assessment for one in quantities], shares, errors),
            as_parts([one.sample for one in quantities]),
            partial(_pooled_values, quantities),
            problem.expand(returned.points, [name])[name],
            doubts,
        )
    params = Verdict.of(
        mixed([one.params.assessment for one in own], shares, errors), sample, None, doubts
    )
    correction = Correction(
        replace(own[0].drawn, sample=sample, progress=None),
        params,
        variables,
        _covariance(own, shares, params),
        returned,
        ess=float(1 / (shares**2 @ [1 / max(one.ess, 1.0) for one in own])),
        draws_ess=min(one.draws_ess for one in own),
    )
    integral: LogIntegral | NoIntegral = NoIntegral.IN_DOUBT
    if not doubts:
        integral = LogIntegral(
            special.logsumexp(log_masses), float(np.linalg.norm(shares * errors))
        )
    efforts = [part.effort for part in parts]
    effort = efforts[-1]._replace(
        is_short_of_time=any(one.is_short_of_time for one in efforts),
        is_spent=efforts[0].is_spent,
    )
    return replace(
        parts[0],
        problem=problem,
        correction=correction,
        defects=replace(parts[0].defects, log_density=np.nan),
        log_integral=integral,
        progress=None,
        effort=effort,
    )


def _tolerated(correction: Correction, share: float) -> Correction:
    if share > MINOR_SHARE or Doubt.INTERRUPTED in correction.doubts:
        return correction
    return correction.revised_by(partial(Verdict.roughly, error=MINOR_ERROR))


def _interleaved(own: Sequence[Returned], chosen: Array, numbers: Array) -> Returned:
    """Take each draw from the mode that is `chosen` for it."""
    rows, count = np.empty_like(chosen), len(chosen)
    for index in range(len(own)):
        # Evenly through the mode's own draws, whose order shows how far they are independent.
        places = np.flatnonzero(chosen == index)
        rows[places] = index * count + np.arange(len(places)) * count // max(len(places), 1)
    whole = Returned(*map(np.concatenate, zip(*own, strict=True)))
    # A divergence at a draw that is left out goes to the next one of its mode.
    order, diverging = np.argsort(rows), np.zeros(count, dtype=bool)
    later = np.searchsorted(rows[order], np.flatnonzero(whole.diverging))
    diverging[order[np.minimum(later, count - 1)]] = True
    return whole.take(rows)._replace(modes=numbers[chosen], diverging=diverging)


def _covariance(own: Sequence[Correction], shares: Array, whole: Verdict) -> Covariance:
    between = np.array([one.moments.mean - whole.moments.mean for one in own]).T * np.sqrt(shares)
    matrices = [one.covariance.matrix for one in own]
    if isinstance(first := matrices[0], LowRank):
        factor = np.hstack([np.sqrt(shares[0]) * first.dependence.factor, between])
        return Covariance(
            LowRank.with_sd(whole.moments.sd, Dependence(factor, first.dependence.precision))
        )
    within = np.tensordot(shares, np.array(matrices), axes=1)
    return Covariance(within + between @ between.T, is_counted=own[0].covariance.is_counted)


def _held_against(
    whole: Estimate,
    omitted: Sequence[Mode],
    shares: Array,
    elsewhere: Array | None,
    rng: np.random.Generator,
) -> Estimate:
    """Add to each error what the omitted modes, and any unsearched mass, would change."""
    problem, correction = whole.problem, whole.correction
    z = stats.zscore(rng.standard_normal((OMITTED_DRAWS, problem.dim)))
    points = [mode.gaussian.colour(z) for mode in omitted]
    weights = [np.full(OMITTED_DRAWS, share / OMITTED_DRAWS) for share in shares]
    integral = whole.log_integral
    if isinstance(integral, LogIntegral):
        integral = integral._replace(error=np.hypot(integral.error, shares.sum()))
    if elsewhere is not None:
        points.append(elsewhere)
        weights.append(
            np.full(len(elsewhere), (1 - shares.sum()) * UNSEARCHED_SHARE / len(elsewhere))
        )
        integral = NoIntegral.OTHER_MODES
    if not points:
        return whole
    others, masses = np.concatenate(points), np.concatenate(weights)

    def against(verdict: Verdict, values: Array) -> Verdict:
        return verdict.disputed(moved_by_mass(verdict.moments, values, masses))

    variables = {
        name: one._replace(verdict=against(one.verdict, problem.values_of(name, others)))
        for name, one in correction.variables.items()
    }
    correction = replace(correction, params=against(correction.params, others), variables=variables)
    return replace(whole, correction=correction, log_integral=integral)


def _pooled_values(quantities: list[Quantity]) -> Array:
    return np.concatenate([one.values() for one in quantities])
