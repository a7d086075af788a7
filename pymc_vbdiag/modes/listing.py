"""Fit a Gaussian to each peak that may matter, and list the distinct modes that result."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem, Progress
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.elimination import TooDense
from pymc_vbdiag.methods.centre import Centre, locate
from pymc_vbdiag.modes.labels import Labelling
from pymc_vbdiag.modes.peaks import (
    MIN_INFLUENCE,
    MIN_WIDTH_RATIO,
    influences,
    width_ratio,
)
from pymc_vbdiag.modes.search import Search, Summit, scattered_params
from pymc_vbdiag.numerics.student import student_draws

# At most so many peaks are fitted, and the others count as errors.
MAX_MODES = 16
# Fitting them may take this share of the budget,
FITTING_SHARE = 0.4
# and each this many evaluations, since the affine method can wander on a plateau.
FITTING_EVALS = 8000
# A mode's mass is first weighed on this many draws.
MASS_DRAWS = 64
# Two Gaussians are of one mode if each mean is within this many sds of the other.
MAX_GAP = 2.0
# The error of the logarithm of a mass by Laplace's rule,
LAPLACE_ERROR = 1.0
# and the least that one by so few weights has.
WEIGHTS_ERROR = 0.2
# A larger error than this shows only that the Gaussian is far too wide.
MAX_ERROR = 10.0
# A mode that matters less than this needs no precise estimate.
MINOR_INFLUENCE = 0.03


@dataclass(eq=False)
class Mode:
    """A Gaussian, the logarithm of a rough mass, and the affine method's result if it has run.

    `error` is that of the logarithm. A mode `is_minor` if a rough estimate of it will do.
    """

    gaussian: Gaussian
    log_mass: float
    centre: Centre | None = None
    error: float = 0.0
    is_minor: bool = False


class Listing(NamedTuple):
    """The modes to estimate, the heaviest first; those to leave out; and the known one itself."""

    kept: list[Mode]
    omitted: list[Mode]
    home: Mode


def list_modes(
    problem: Problem, home: Centre, found: Search, labelling: Labelling, rng: np.random.Generator
) -> Listing:
    """Turn a search's peaks into modes. The known one is fitted anew only beside others."""
    own = Mode(home.affine.gaussian, 0.0, home)
    is_alone = len(found.summits) == 1 and found.summits[0] is found.home
    if is_alone and not _is_poor(problem, home, found.summits[0]):
        return Listing([own], [], own)
    with suppress(BudgetExhausted):
        own = _weighed(problem, home, rng)
    fitted = _fit_summits(problem, found.summits[:MAX_MODES], labelling, rng)
    unfitted = [Mode(*summit) for index, summit in enumerate(found.summits) if index not in fitted]
    if not fitted:
        # All the peaks then stand against the known mode, as if that were the heaviest.
        own.log_mass = found.summits[0].log_mass
        return Listing([own], unfitted, own)
    first, modes = min(fitted), sorted(set(fitted.values()), key=lambda mode: -mode.log_mass)
    for mode in unfitted:
        mode.log_mass += fitted[first].log_mass - found.summits[first].log_mass
    twins = (one for one in modes if _is_same(problem, own, one, labelling))
    at_home = (mode for index, mode in fitted.items() if found.summits[index] is found.home)
    if twin := next(chain(at_home, twins), None):
        return _split(modes, unfitted, twin)
    if own.log_mass > modes[0].log_mass + np.log(MIN_INFLUENCE):
        # A peak can be far from the bulk that it belongs to, and far lighter.
        return _split(sorted([*modes, own], key=lambda mode: -mode.log_mass), unfitted, own)
    return _split(modes, [*unfitted, own], own)


def list_estimated(problem: Problem, modes: list[Mode], own: Mode, labelling: Labelling) -> Listing:
    """List modes that have been weighed already. The known one may be among them."""
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        twin = next((one for one in distinct if _is_same(problem, mode, one, labelling)), None)
        if twin is None:
            distinct.append(mode)
        elif mode is own:
            own = twin
    return _split(distinct, [] if own in distinct else [own], own)


def _fit_summits(
    problem: Problem, summits: list[Summit], labelling: Labelling, rng: np.random.Generator
) -> dict[int, Mode]:
    """Return the mode that each summit leads to, by its number, as far as the budget goes."""
    target, fitted = problem.target, dict[int, Mode]()
    with suppress(BudgetExhausted), target.limit(FITTING_SHARE * target.remaining):
        for index, summit in enumerate(summits):
            with target.limit(
                min(2 * target.remaining / (len(summits) - index + 1), FITTING_EVALS)
            ):
                centre = locate(replace(problem, progress=Progress()), summit.gaussian, rng)
                mode = _weighed(problem, centre, rng)
            twins = (one for one in fitted.values() if _is_same(problem, mode, one, labelling))
            fitted[index] = next(twins, mode)
    return fitted


def _is_poor(problem: Problem, home: Centre, summit: Summit) -> bool:
    """Return whether the affine method has stayed far from the peak that it leads to, on a ridge.

    With scales alone that is no sign, since the peak of a funnel is never in its bulk.
    """
    gaussian, nonlinear = home.affine.gaussian, problem.hints.nonlinear
    if (
        summit.gaussian is gaussian
        or gaussian.is_diagonal
        or nonlinear is None
        or not len(nonlinear)
    ):
        return False
    return (
        _distance(gaussian, summit.gaussian.mean) > MAX_GAP
        or width_ratio(gaussian, summit.gaussian) > MIN_WIDTH_RATIO
    )


def _split(modes: list[Mode], unfitted: list[Mode], own: Mode) -> Listing:
    every = [*modes, *unfitted]
    means, sds = np.array([[one.gaussian.mean, one.gaussian.sd] for one in every]).swapaxes(0, 1)
    masses = np.nan_to_num([one.log_mass for one in every], nan=-np.inf)
    kept, omitted = modes[:1], list(unfitted)
    for index, mode in enumerate(modes[1:], 1):
        is_own = np.arange(len(every)) == index
        likely, most = (
            influences(masses + n * mode.error * is_own, means, sds)[index] for n in (0, 2)
        )
        mode.is_minor = most < 4 * MINOR_INFLUENCE and likely < MINOR_INFLUENCE
        (kept if most > 2 * MIN_INFLUENCE or likely > MIN_INFLUENCE else omitted).append(mode)
    return Listing(kept, omitted, own)


def _weighed(problem: Problem, centre: Centre, rng: np.random.Generator) -> Mode:
    """Take a mode's mass by weights or, if its Gaussian ignores a structure, by Laplace's rule."""
    target, gaussian = problem.target, centre.affine.gaussian
    if gaussian.is_diagonal and centre.structure is not None:
        if np.isfinite(log_mass := _laplace_mass(problem, centre)):
            return Mode(gaussian, log_mass, centre, LAPLACE_ERROR)
    z, log_proposal = student_draws(MASS_DRAWS, gaussian.dim, rng)
    log_weights = target(gaussian.colour(z))[0] - log_proposal + gaussian.log_det
    log_mass = float(special.logsumexp(log_weights) - np.log(MASS_DRAWS))
    # A few impossible draws cost only their own share.
    spread = np.sort(log_weights)[MASS_DRAWS // 2 :].std()
    return Mode(gaussian, log_mass, centre, float(np.fmin(WEIGHTS_ERROR + 2 * spread, MAX_ERROR)))


def _laplace_mass(problem: Problem, centre: Centre) -> float:
    """Integrate over all but the scales, which count with the Gaussian's own widths."""
    gaussian, scales = centre.affine.gaussian, problem.hints.scales
    with suppress(TooDense):
        partition = Partition(gaussian, scales, centre.structure, sheared=False)
        solver = ConditionalSolver(problem.target, partition, is_rough=True)
        level = solver.at(np.zeros(len(scales))).log_marginal[0]
        return float(level + partition.log_volume + gaussian.dim * np.log(2 * np.pi) / 2)
    return np.nan


def _is_same(problem: Problem, first: Mode, second: Mode, labelling: Labelling) -> bool:
    one, other = first.gaussian, second.gaussian
    (mean,) = Labelling(labelling.symmetries, other)(one.mean[None])
    if other.is_diagonal:
        # Such a Gaussian is rough, and its other parameters follow from these.
        telling = scattered_params(problem)
        return bool(
            (np.abs(mean - other.mean) < MAX_GAP * np.hypot(one.sd, other.sd))[telling].all()
        )
    if not np.allclose(mean, one.mean):
        return _distance(other, mean) < MAX_GAP
    is_as_wide = max(width_ratio(one, other), width_ratio(other, one)) < MIN_WIDTH_RATIO
    return is_as_wide and max(_distance(other, mean), _distance(one, other.mean)) < MAX_GAP


def _distance(gaussian: Gaussian, point: Array) -> float:
    """Return the largest of a point's whitened coordinates."""
    return float(np.abs(gaussian.whiten(point)).max())
