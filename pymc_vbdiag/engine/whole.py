"""Estimate a whole posterior: search for its modes, estimate each, and join them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_vbdiag.core.arrays import no_indices
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.deadline import OutOfTime
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem, Progress, Settings
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.engine.estimate import (
    Estimate,
    Known,
    around_initial_point,
    centre_of,
    estimate_mode,
)
from pymc_vbdiag.engine.mixture import joined
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.laplace.sparse.discovery import find_structure
from pymc_vbdiag.methods.centre import Centre
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.listing import Listing, list_modes
from pymc_vbdiag.modes.search import Search, scattered_params, search, unsearched
from pymc_vbdiag.modes.steps import switching_params
from pymc_vbdiag.modes.strata import strata
from pymc_vbdiag.modes.symmetries import (
    find_symmetries,
    holding_at,
    without_labelling,
)

# A mode that hardly matters gets this many evaluations,
MINOR_EVALS = 2500
# and this many for each of up to fifty parameters.
MINOR_EVALS_PER_PARAMETER = 40
# Sweeps take at least this many evaluations,
FEWEST_SWEEP_EVALS = 100_000
# and cross between peaks in at most so many parameters.
MAX_SWEPT = 4


@np.errstate(all="ignore")
def estimate(
    problem: Problem,
    start: Gaussian | None,
    settings: Settings,
    rng: np.random.Generator,
    searched: Known | None = None,
) -> Estimate:
    """Estimate a posterior within its target's budget, which must be finite.

    Without a `start` it sets out from the initial point. If the caller has `searched` already, only
    the start's own mode is estimated. A Ctrl-C after the affine method returns what is known by
    then, in doubt.
    """
    try:
        home = centre_of(problem, start, settings, rng)
    except OutOfTime as stop:
        unmoved = Centre.unmoved(start or around_initial_point(problem))
        return estimate_mode(problem, Known(unmoved, stop=stop), settings, rng)
    before = problem.target.evals
    try:
        if searched is None:
            known, found = look_around(problem, home, settings, rng)
        else:
            known, found = searched._replace(centre=home), Search.local(home.affine.gaussian)
        labelling = Labelling.of(known.symmetries or [], home.affine.gaussian)
        listing = list_modes(problem, home, found, labelling, rng)
        if listing.kept != [listing.home]:
            known = holding_in(problem, known, [mode.gaussian for mode in listing.kept], rng)
    except (KeyboardInterrupt, OutOfTime) as stop:
        return estimate_mode(problem, Known(home, stop=stop), settings, rng)
    # A long search must leave the methods and the probes their usual share.
    settings = replace(settings, usual_budget=settings.usual_budget + problem.target.evals - before)
    parts = _each_mode(problem, known, listing, settings, rng)
    whole = joined(problem, parts, listing, found, rng)
    if len(problem.hints.circular):
        whole = _without_windows(whole)
    if len(listing.kept) > 1 or len(problem.hints.circular):
        # The draws were weighed by only a part of the density.
        whole = whole.returning(log_densities=np.full(settings.draws, np.nan))
    return _with_log_densities(whole, problem.target)


def look_around(
    problem: Problem, home: Centre, settings: Settings, rng: np.random.Generator
) -> tuple[Known, Search]:
    """Find what the density's form calls for, and search for its peaks if they can be listed."""
    gaussian, symmetries, switching = home.affine.gaussian, None, no_indices()
    found = Search.local(gaussian)
    if settings.restarts != 0 and not home.affine.unbounded.any():
        settings.observer.begins("modes")
        switching = switching_params(problem, gaussian)
        nonlinear = problem.hints.nonlinear
        # A generalised linear model has only the symmetries of priors that no data reaches.
        if nonlinear is None or len(nonlinear):
            symmetries = find_symmetries(problem.target, problem.hints, gaussian, rng)
        if len(switching):
            found = found if settings.refine else unsearched(problem, gaussian, switching, rng)
        elif not without_labelling(symmetries or []):
            found = search(problem, gaussian, symmetries or [], settings.restarts, rng)
    return Known(home, symmetries, switching), found


def holding_in(
    problem: Problem, known: Known, modes: Sequence[Gaussian], rng: np.random.Generator
) -> Known:
    """Keep the symmetries that hold in all of some modes."""
    if not known.symmetries:
        return known
    points = np.vstack([mode.draw(1, rng) for mode in modes])
    return known._replace(symmetries=holding_at(problem.target, known.symmetries, points))


def _each_mode(
    problem: Problem, known: Known, listing: Listing, settings: Settings, rng: np.random.Generator
) -> list[Estimate]:
    """Estimate the modes in turn, each on its own part of the density, until a Ctrl-C."""
    modes, target, parts = listing.kept, problem.target, list[Estimate]()
    if modes != [listing.home]:
        problem = replace(problem, progress=Progress())
    centres = [
        mode.centre._replace(is_stranded=known.centre.is_stranded) for mode in modes if mode.centre
    ]
    if len(modes) == 1:
        return [estimate_mode(problem, known._replace(centre=centres[0]), settings, rng)]
    targets = strata(
        target, [one.gaussian for one in modes], np.array([one.log_mass for one in modes])
    )
    for mode, centre, own in zip(modes, centres, targets, strict=True):
        # The methods' readings are reported for the heaviest mode alone.
        methods, usual = () if parts else settings.methods, settings.usual_budget // len(modes)
        options = replace(settings, methods=methods, usual_budget=target.evals + usual)
        left = len(modes) - len(parts)
        allowed = target.remaining / left if left > 1 else target.budget.unspent
        if mode.is_minor:
            allowed = min(allowed, MINOR_EVALS + MINOR_EVALS_PER_PARAMETER * min(problem.dim, 50))
        with target.limit(allowed):
            part = replace(problem, target=own)
            parts.append(_estimate_part(part, _within(part, known, centre, rng), options, rng))
        if Doubt.INTERRUPTED in parts[-1].correction.doubts:
            break
    return parts


def _estimate_part(
    part: Problem, known: Known, settings: Settings, rng: np.random.Generator
) -> Estimate:
    """Estimate a mode's part of the density, and try sweeps if that leaves it in doubt.

    A wide mode's part holds all the low peaks that were not listed, among which chains do not mix.
    """
    found, params = estimate_mode(part, known, settings, rng), scattered_params(part)
    doubts = found.correction.doubts
    is_affordable = part.target.remaining > FEWEST_SWEEP_EVALS and 0 < len(params) <= MAX_SWEPT
    if not (doubts and settings.refine and is_affordable) or Doubt.INTERRUPTED in doubts:
        return found
    swept = estimate_mode(part, known._replace(switching=params), settings, rng)
    is_better = swept.correction.doubts <= {Doubt.INTERRUPTED}
    return swept if is_better else found


def _within(part: Problem, known: Known, centre: Centre, rng: np.random.Generator) -> Known:
    """Find a mode's structure again, since its part of the density has one more term."""
    structure, stop = None, None
    try:
        if centre.structure is not None:
            structure = find_structure(
                part.target, centre.affine.gaussian, part.hints.variables, rng
            )
    except (KeyboardInterrupt, OutOfTime) as error:
        stop = error
    return known._replace(centre=centre._replace(structure=structure), stop=stop)


def _without_windows(found: Estimate) -> Estimate:
    """Let the target be the model's own again, which keeps every period of an angle."""
    problem, level = found.problem, np.nan
    problem.centre_periods(np.full(len(problem.hints.circular), np.nan))
    with suppress(BudgetExhausted), problem.target.budget.until(None):
        level = problem.target.at(found.correction.moments.mean)[0]
    return replace(found, defects=replace(found.defects, log_density=level))


def _with_log_densities(found: Estimate, target: Target) -> Estimate:
    if Doubt.INTERRUPTED in found.correction.doubts:
        return found
    found = found.returning(log_densities=found.correction.returned.completed(target))
    return replace(found, effort=found.effort._replace(evals=target.evals))
