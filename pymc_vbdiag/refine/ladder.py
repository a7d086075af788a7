"""Climb from the affine Gaussian only as far as the evidence demands."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.krylov import Deflation, Hessian, deflate
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, max_draws
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.methods.survey import Survey
from pymc_vbdiag.refine.chains import KernelFactory, run_chains
from pymc_vbdiag.refine.columns import solve_wanted
from pymc_vbdiag.refine.estimate import ACCEPTABLE_NOISE, OUT_OF_BUDGET, Estimate
from pymc_vbdiag.refine.importance import importance_sample
from pymc_vbdiag.refine.necks import guard_hierarchy
from pymc_vbdiag.refine.nested import nested_sample
from pymc_vbdiag.refine.skeleton import build_skeleton
from pymc_vbdiag.refine.transport import Straightening, Whitening

# How closely two estimates must agree to confirm each other: in log sd, and in sds for the mean.
SD_AGREEMENT = 0.05
MEAN_AGREEMENT = 0.1
# Evaluations that each rung spends on noise that is already acceptable.
IMPORTANCE_PATIENCE = 3000
CONTRADICTED_PATIENCE = 200
NESTED_PATIENCE = 10_000
CHAIN_PATIENCE = 16_000
# Cheap planes lower the nested rung's patience to this many, each a Hessian and a few points more.
NESTED_PLANES = 850
PLANE_OVERHEAD = 4
# Where memory holds fewer draws than this, chains cannot improve on a sound weighted sample.
FEW_CHAIN_DRAWS = 1000


@np.errstate(all="ignore")
def climb(
    target: Target,
    survey: Survey,
    hints: Hints,
    kernel: KernelFactory | None,
    rng: np.random.Generator,
    *,
    pool_size: int,
    wanted: Array | None = None,
    on_stage: Callable[[str], None] = lambda name: None,
) -> Estimate:
    """Return the first estimate that is reliable and precise, or else the best of them.

    `wanted` are the parameters that the user asked about, if not all.
    """
    tried = [Estimate.from_gaussian("affine", survey.affine.frame, OUT_OF_BUDGET)]
    boundless = survey.affine.unbounded | survey.marginal.heavy_tailed
    if survey.affine.unbounded.any():
        return replace(tried[0], doubt="the posterior is improper", vetoed=boundless)
    for estimate in _rungs(target, survey, hints, kernel, rng, pool_size, wanted, on_stage):
        if estimate is None:
            continue
        tried.append(estimate := replace(estimate, vetoed=estimate.vetoed | boundless))
        precise = estimate.reliable & (estimate.moments.noise < ACCEPTABLE_NOISE)
        # A sample vouches for some parameters only by covering all; a solve is exact by itself.
        needed = wanted if estimate.source == "krylov" else slice(None)
        if (precise | boundless)[needed].all() and not estimate.doubt:
            break
    best = max(reversed(tried), key=_merit)
    khat = next((estimate.khat for estimate in tried[::-1] if not np.isnan(estimate.khat)), np.nan)
    return replace(best, khat=khat if np.isnan(best.khat) else best.khat)


@np.errstate(all="ignore")
def judge_affine(target: Target, survey: Survey, rng: np.random.Generator) -> Estimate:
    """Return the affine Gaussian as it is, with its distance from importance sampling as error."""
    plain = Estimate.from_gaussian("affine", survey.affine.frame, OUT_OF_BUDGET)
    if survey.affine.unbounded.any():
        return replace(plain, doubt="the posterior is improper", vetoed=survey.affine.unbounded)
    if (witness := _first_rung(target, survey, rng, pool_size=0)) is None:
        return plain
    own, other = plain.moments, witness.moments
    moments = own._replace(
        mcse_mean=np.hypot(other.mcse_mean, own.mean - other.mean),
        mcse_sd=np.hypot(other.mcse_sd, own.sd - other.sd),
    )
    vetoed = survey.marginal.heavy_tailed
    return replace(plain, moments=moments, khat=witness.khat, doubt=witness.doubt, vetoed=vetoed)


def _rungs(
    target: Target,
    survey: Survey,
    hints: Hints,
    kernel: KernelFactory | None,
    rng: np.random.Generator,
    pool_size: int,
    wanted: Array | None,
    on_stage: Callable[[str], None],
) -> Iterator[Estimate | None]:
    on_stage("importance sampling")
    yield _first_rung(target, survey, rng, pool_size)

    on_stage("nested Laplace")
    skeleton = None
    if survey.has_hessians:
        with suppress(BudgetExhausted), target.limit(target.remaining / 2):
            skeleton = build_skeleton(target, survey, hints, rng)
    if skeleton is not None:
        planes_cost = NESTED_PLANES * (skeleton.planes.arrow.cost + PLANE_OVERHEAD)
        patience = min(planes_cost, NESTED_PATIENCE)
        estimate = nested_sample(skeleton, rng, pool_size=pool_size, patience=patience)
        yield (estimate := guard_hierarchy(estimate, skeleton, hints))
        if estimate and not estimate.doubt and max_draws(len(estimate.reliable)) < FEW_CHAIN_DRAWS:
            return

    frame = survey.affine.frame
    coordinates: Gaussian | Deflation = frame
    if not survey.has_hessians and frame.is_diagonal:
        on_stage("Krylov solves")
        with suppress(BudgetExhausted, np.linalg.LinAlgError):
            # Along a scale the density need not be concave.
            hessian = Hessian(target, frame, np.r_[hints.governing, hints.bounded])
            with target.limit(target.remaining / 4):
                coordinates = deflate(hessian, rng)
            yield solve_wanted(target, coordinates, wanted, rng)

    # No length of chain settles a variance that does not exist.
    if kernel is not None and not survey.marginal.heavy_tailed.any():
        on_stage("chains")
        density: Whitening | Straightening = Whitening(target, coordinates)
        if skeleton is not None and (skeleton.walks or frame.is_diagonal):
            with suppress(BudgetExhausted), target.limit(target.remaining / 3):
                density = Straightening(skeleton)
        estimate = run_chains(target, density, frame, kernel, rng, patience=CHAIN_PATIENCE)
        yield guard_hierarchy(
            estimate, skeleton if isinstance(density, Straightening) else None, hints
        )


def _first_rung(
    target: Target, survey: Survey, rng: np.random.Generator, pool_size: int
) -> Estimate | None:
    """Importance-sample, and require the suspects' marginals to confirm the result.

    Weights only speak for the region that the proposal reaches. The marginals walk beyond it.
    """
    confirmed = _agrees(survey, survey.affine.mean, survey.affine.sd, slack=4)
    if not confirmed and survey.affine.fit.dim > MAX_DENSE_DIM:
        return None
    with target.limit(max(IMPORTANCE_PATIENCE, pool_size) if confirmed else CONTRADICTED_PATIENCE):
        estimate = importance_sample(
            target,
            survey.affine.frame,
            survey.pilot,
            rng,
            pool_size=pool_size,
            thrifty=survey.thrifty,
        )
    if estimate is None or estimate.doubt:
        return estimate
    if np.isnan(survey.marginal.sd[survey.suspects]).any():
        return replace(estimate, doubt="the least normal marginals could not be measured")
    if not _agrees(survey, estimate.moments.mean, estimate.moments.sd):
        return replace(estimate, doubt="the marginal method contradicts it")
    return estimate


def _agrees(survey: Survey, mean: Array, sd: Array, slack: float = 1.0) -> bool:
    """Return whether no measured marginal contradicts these moments."""
    wider = np.abs(np.log(survey.marginal.sd / sd)) > slack * SD_AGREEMENT
    moved = np.abs(survey.marginal.mean - mean) / sd > slack * MEAN_AGREEMENT
    return not (wider | moved).any()


def _merit(estimate: Estimate) -> tuple[int, bool, float]:
    """Rank by reliable parameters, then by having more than a handful of draws, then by noise."""
    usable = estimate.ess > 30
    reliable = int(estimate.reliable.sum())
    return reliable, usable, -float(estimate.moments.noise.max()) if reliable else 0.0
