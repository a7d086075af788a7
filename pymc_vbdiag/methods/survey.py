"""Run the marginal and stepwise methods on one budget, for the parameters that matter most."""

from dataclasses import dataclass

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.problem import USUAL_BUDGET, Problem, Settings
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import AffineResult
from pymc_vbdiag.methods.centre import Centre
from pymc_vbdiag.methods.marginal import MarginalResult, Projector
from pymc_vbdiag.methods.stepwise import StepwiseResult, stepwise

# Each method's share of a small budget, and its evaluations out of the usual one.
MARGINAL_ALLOWANCE = (0.28, 4000)
STEPWISE_ALLOWANCE = (0.08, 3200)
DEPARTURE_DRAWS = 32
# Beyond this departure no Gaussian method will be right, so the budget is kept for refining.
FAR_FROM_NORMAL = 0.5
# The same holds if a suspect's log variance differs from the affine Gaussian's by this much.
MISFIT = 0.5
REDUCED_EFFORT = 0.4
# Below this size the methods cost too little to cut.
CHEAP_DIM = 6
# With this much data and this little departure, more readings would only repeat the first ones.
COSTLY_DATA_SIZE = 1_000_000
ALL_BUT_NORMAL = 0.05
LEAST_EFFORT = 0.05
# The marginals that must be measured before any Gaussian is trusted.
MAX_HINTED_SUSPECTS = 6
MEASURED_SUSPECTS = 2
# What the stepwise method takes on average, for each squared number of parameters.
EVALS_PER_PAIR = 4.4
MAX_CONDITIONAL_PARAMS = 12


@dataclass(frozen=True)
class Survey:
    """What the three methods found.

    Attributes
    ----------
    departure : array
        How far each parameter's gradient is from the affine Gaussian's, relative to the latter.
    suspects : array
        The parameters most likely to be far from normal.
    """

    centre: Centre
    marginal: MarginalResult
    stepwise: StepwiseResult | None
    departure: Array
    suspects: Array

    @property
    def affine(self) -> AffineResult:
        """The affine method's result."""
        return self.centre.affine


@np.errstate(all="ignore")
def survey(
    problem: Problem, settings: Settings, centre: Centre, rng: np.random.Generator
) -> Survey:
    """Run the marginal and stepwise methods around a centre.

    The suspects' marginals are measured whatever the settings say, since the judge needs them.
    """
    budget = problem.target.remaining + centre.affine.evals
    departure = _departure(problem.target, centre.affine.gaussian, rng)
    methods = _Methods(problem, settings, centre, departure, rng)
    settings.observer.begins("marginal")
    projections, lines = methods.marginal(_allowance(budget, *MARGINAL_ALLOWANCE)), None
    if "stepwise" in settings.methods:
        settings.observer.begins("stepwise")
        lines = methods.stepwise(_allowance(budget, *STEPWISE_ALLOWANCE))
    return Survey(centre, projections, lines, departure, methods.suspects)


class _Methods:
    """The two methods, with the effort that a posterior's `departure` from the normal warrants."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        centre: Centre,
        departure: Array,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._settings, self._centre, self._rng = problem, settings, centre, rng
        self._gaussian = settings.coordinates or centre.affine.gaussian
        self._is_near_normal = departure.max() < FAR_FROM_NORMAL
        is_tall = problem.hints.data_size >= COSTLY_DATA_SIZE and departure.max() < ALL_BUT_NORMAL
        self._is_costly = is_tall or (problem.is_small_and_costly and self._is_near_normal)
        least_normal, hinted = np.argsort(-departure), problem.hints.ranked(departure)
        self.suspects = _unique(hinted[:MAX_HINTED_SUSPECTS], least_normal[:MEASURED_SUSPECTS])
        every = _unique(self.suspects, least_normal)
        self._wanted = every if settings.wanted is None else settings.wanted
        self._effort = 1.0 if self._is_near_normal or problem.dim < CHEAP_DIM else REDUCED_EFFORT
        if self._is_costly or problem.dim > MAX_DENSE_DIM or centre.is_large:
            self._effort = LEAST_EFFORT

    def marginal(self, allowance: float) -> MarginalResult:
        """Measure the suspects, and then as many other parameters and pairs as is worth it."""
        target, centre, wanted = self._problem.target, self._centre, self._wanted
        projector, before = (
            Projector(target, self._gaussian, self._rng, centre.structure),
            target.evals,
        )
        # A large model's readings come from its structure instead, for all parameters at once.
        if centre.has_hessians and not centre.is_large:
            share = 1.0 if self._is_costly else max(self._effort, REDUCED_EFFORT)
            with target.limit(share * allowance):
                self._measure_suspects(projector)
            if _misfits(projector) and self._problem.dim >= CHEAP_DIM:
                self._effort = min(self._effort, REDUCED_EFFORT)
            with target.limit(self._effort * allowance - (target.evals - before)):
                if "marginal" in self._settings.methods and not self._has_funnel(projector):
                    projector.measure_params(wanted[~np.isin(wanted, self.suspects)])
                    if self._problem.dim <= MAX_DENSE_DIM:
                        projector.measure_pairs(wanted)
        return projector.result(Fit.from_gaussian(self._gaussian))

    def stepwise(self, allowance: float) -> StepwiseResult:
        """Vary as many parameters as the allowance pays all the pairs of."""
        target, params, allowance = self._problem.target, None, self._effort * allowance
        if (affordable := int(np.sqrt(allowance / EVALS_PER_PAIR))) < self._problem.dim:
            params = np.sort(self._wanted[: np.clip(affordable, 1, MAX_CONDITIONAL_PARAMS)])
        around = Centre.unmoved(self._gaussian).affine
        with target.limit(min(2 * allowance, target.remaining / 2)):
            return stepwise(
                target, around.fit, params=params, coordinates=around, random_seed=self._rng
            )

    def _measure_suspects(self, projector: Projector) -> None:
        is_leading = np.isin(self.suspects, self._problem.hints.scales) | self._is_near_normal
        projector.measure_params(self.suspects[is_leading])
        if not self._has_funnel(projector):
            projector.measure_params(self.suspects[~is_leading])

    def _has_funnel(self, projector: Projector) -> bool:
        """Return whether projections would maximise over a scale that will be integrated out."""
        settings, problem = self._settings, self._problem
        will_integrate = problem.dim >= CHEAP_DIM and settings.refine and not settings.coordinates
        return will_integrate and bool(np.isin(_misfits(projector), problem.hints.scales).any())


def _misfits(projector: Projector) -> list[int]:
    return [i for i, one in projector.profiles.items() if abs(np.log(one.variance)) > MISFIT]


def _departure(target: Target, gaussian: Gaussian, rng: np.random.Generator) -> Array:
    """Compare each parameter's gradient with the Gaussian's; infinite without the budget."""
    if target.remaining < 4 * DEPARTURE_DRAWS:
        return np.full(gaussian.dim, np.inf)
    points = gaussian.draw(DEPARTURE_DRAWS, rng)
    gradients, expected = target(points)[1], gaussian.score(points)
    ratio = np.abs(gradients - expected).mean(axis=0) / np.abs(expected).mean(axis=0)
    return np.nan_to_num(ratio, nan=np.inf, posinf=np.inf)


def _allowance(budget: float, share: float, usual: int) -> float:
    """Return a share of a small budget, the usual amount of a default one, more of a large one."""
    return min(share * budget, max(usual, usual * budget / USUAL_BUDGET))


def _unique(*groups: Array) -> Array:
    """Concatenate, keeping the first of any repeats."""
    return np.array(list(dict.fromkeys(np.concatenate(groups).tolist())), dtype=int)
