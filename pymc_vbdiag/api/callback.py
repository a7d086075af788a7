"""End ``pm.fit`` once more steps would not make the fit better."""

import warnings
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np

from pymc_vbdiag.api.compare import with_defaults
from pymc_vbdiag.api.options import Options
from pymc_vbdiag.api.steps import run
from pymc_vbdiag.bridge.fits.running import RunningFit
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.comparison.optimum import Optimum
from pymc_vbdiag.comparison.track import Track
from pymc_vbdiag.core.arrays import Seed
from pymc_vbdiag.core.description import Batching
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.numbers import as_tolerance
from pymc_vbdiag.core.problem import USUAL_BUDGET
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.judge.doubts import Doubt
from pymc_vbdiag.report import endings
from pymc_vbdiag.report.outcome import Outcome

# A look costs as much as two steps of a small model, and is taken after this many.
INTERVAL = 25


class _Goal(NamedTuple):
    """The optimum, unless the posterior is improper, and what is wrong with the fit's batches."""

    optimum: Optimum | None
    batching: Batching


class StopWhenConverged:
    """A callback that ends ``pm.fit`` once the fit is about the best that its family can be.

    After the first steps it estimates the posterior, and finds the best mean-field or full-rank
    Gaussian on the full data. It then stops the fit for one of two reasons, which PyMC logs:

    - ``"converged"``: every mean, standard deviation and correlation is within `tolerance` of that.
    - ``"stalled"``: the optimiser's noise holds the fit further off, and more steps would not bring
      it nearer by the `tolerance`. The message gives a call that will.

    A fit that is still on its way is not stopped, however slow it is. The best fit is that of the
    mode which the fit goes to, and may still be wrong: `check` tells.

    Parameters
    ----------
    tolerance : float
        In posterior standard deviations. For an sd, 0.2 amounts to a factor of 1.15.
    max_evals : int
        A cap on the evaluations of the estimate, as in `check`.
    data : iterable of batches, optional
        All the rows, as in `check`, if the model's containers hold only a batch. A model with
        ``pm.Minibatch`` needs none.
    random_seed : int or Generator, optional
        Seeds the estimate. It is fixed by default, so that the seed of ``pm.fit`` fixes the result.

    Attributes
    ----------
    reason : {"converged", "stalled"} or None
        Why the latest fit was stopped; None if it was not.
    message : str
        The same in words, with what would help.
    steps : int
        The steps that the latest fit has taken, with those of ``refine``.
    distance : float
        Its largest error at the last look, in the units of `tolerance`.

    Examples
    --------
    .. code-block:: python

        with model:
            approx = pm.fit(500_000, callbacks=[pm_vbdiag.StopWhenConverged()])
    """

    def __init__(
        self,
        tolerance: float = 0.2,
        *,
        max_evals: int = USUAL_BUDGET,
        data: Any = None,
        random_seed: Seed = 0,
    ) -> None:
        self.tolerance = as_tolerance("tolerance", tolerance, above=0)
        chosen = {"max_evals": max_evals, "data": data, "random_seed": random_seed}
        # With one core the density needs no pool, and so outlives the estimate.
        fixed = {"methods": "affine", "restarts": 0, "cores": 1, "quiet": True}
        self._options = with_defaults(chosen | fixed)
        Options.of(self._options)
        self._fit: RunningFit | None = None
        self._goal: _Goal | None = None
        self._before: Gaussian | None = None
        self._index, self.steps = 0, 0
        self._begin()

    def __call__(self, approx: Any, losses: Any, index: int) -> None:
        """Follow one step, and raise ``StopIteration`` to end the fit."""
        if self._fit is None or approx is not self._fit.approx or index != self._index + 1:
            self._take_up(approx, index)
        assert self._fit is not None
        self._index, self.steps = index, self.steps + 1
        if self.steps % INTERVAL == INTERVAL - 1:
            self._before = self._fit.read()
        elif self.steps % INTERVAL == 0 and self._before and (now := self._fit.read()):
            self._look(self._fit, self._before, now)

    @property
    def best(self) -> Gaussian | None:
        """The best fit of the family, with a ``mean`` and an ``sd`` in unconstrained space."""
        return self._goal.optimum.gaussian if self._goal and self._goal.optimum else None

    def _begin(self) -> None:
        self.reason: Literal["converged", "stalled"] | None = None
        self.message, self.steps, self.distance = "", 0, np.nan
        self._track: Track | None = None
        self._before = None

    def _take_up(self, approx: Any, index: int) -> None:
        """Start on a new call of ``fit`` or ``refine``, and keep what still holds."""
        earlier, self._fit = self._fit, RunningFit(approx)
        if earlier is None or not self._fit.continues(earlier):
            self._goal = None
        # `refine` repeats the last index, whereas `fit` starts at 1 and may have another optimiser.
        if self._goal is None or index != self._index:
            self._begin()
        self.reason, self.message = None, ""

    @np.errstate(all="ignore")
    def _look(self, fit: RunningFit, before: Gaussian, now: Gaussian) -> None:
        self._goal = self._goal or self._find_goal(fit)
        optimum, batching = self._goal
        if optimum is None:
            return
        gaps = optimum.gaps(now)
        self.distance = float(np.abs(gaps).max())
        if self.distance < self.tolerance:
            self._stop("converged", endings.converged(self.steps, self.distance, optimum))
        self._track = self._track or Track(optimum.sluggishness, INTERVAL)
        standstill = self._track.standstill(gaps, gaps - optimum.gaps(before), self.tolerance)
        if standstill is None:
            return
        if not batching.has_misled and self._has_left_the_mode(optimum, now):
            self._goal = self._track = None
            return
        words = endings.stalled(self.steps, self.distance, optimum, now, standstill, batching)
        self._stop("stalled", words)

    def _find_goal(self, fit: RunningFit) -> _Goal:
        options = Options.of(self._options | {"var_names": fit.free_names})

        def goal_of(outcome: Outcome) -> _Goal:
            estimate, provenance = outcome.estimate, outcome.provenance
            assert provenance is not None
            if Doubt.INTERRUPTED in estimate.correction.doubts:
                raise KeyboardInterrupt
            if estimate.survey.affine.unbounded.any():
                return _Goal(None, outcome.batching)
            is_full_rank = provenance.family == "fullrank_advi"
            best = Optimum.of(estimate, provenance.batches, options.rng, is_full_rank=is_full_rank)
            return _Goal(best, outcome.batching)

        # No draws are handed back, so it does not matter what library built the model.
        (goal,) = run(Wrapper(fit.approx.model), [fit.approx], options, goal_of)
        if goal.optimum is None:
            warnings.warn(
                "The posterior is improper or unidentified, so no fit is the best and this one "
                "will not be stopped. pm_vbdiag.check names the variables.",
                RuntimeWarning,
                stacklevel=2,
            )
        return goal

    def _has_left_the_mode(self, optimum: Optimum, now: Gaussian) -> bool:
        with silenced():
            return optimum.misses(now, np.random.default_rng(self.steps))

    def _stop(self, reason: Literal["converged", "stalled"], message: str) -> NoReturn:
        self.reason, self.message = reason, message
        raise StopIteration(message)
