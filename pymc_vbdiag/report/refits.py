"""Write the call that fits a model again, with the steps and the learning rate that it needs."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Family, Library, Provenance
from pymc_vbdiag.core.pace import Course, step_limit
from pymc_vbdiag.engine.estimate import around_initial_point
from pymc_vbdiag.report.outcome import Outcome

# A fit that would take more steps from the model's initial point is better started elsewhere.
MAX_STEPS = 100_000
# Where a library takes no other start, a fit is advised as long as it ends within about an hour.
MAX_STEPS_FROM_AFAR = 10_000_000
# The sd at which PyMC starts a fit.
FIRST_SD = {"advi": np.log(2), "fullrank_advi": np.logaddexp(0, 1)}
# A Trainer's learning rate is this by default.
TRAINER_RATE = 0.01
TOO_FAR = "from the model's initial point that would take too many steps"


def refit(outcome: Outcome, provenance: Provenance, family: Family) -> str:
    """Return the cure that leads to the best fit of a family."""
    library, course = outcome.description.library, _course(outcome, provenance, family)
    if call := _from_initial_point(outcome, course, family):
        return f"try `{call}`"
    if call := from_correction(library, family):
        return f"{TOO_FAR}, so start at the correction with `{call}`"
    return f"{TOO_FAR}, so use the corrected draws"


def converge(outcome: Outcome, provenance: Provenance) -> str:
    """Return the cure for a fit that is not yet the best of its own family."""
    library = outcome.description.library
    if not library.slower:
        # Nothing forecasts the way of particles, and a Gaussian is nearest to them.
        return refit(outcome, provenance, provenance.family or "fullrank_advi")
    course, flat = _course(outcome, provenance, "advi"), outcome.flat
    left = course.steps(flat.vi_mean, flat.vi_sd, TRAINER_RATE)
    has_had_time = provenance.steps * TRAINER_RATE > course.way(*_start(outcome, "advi"))
    if not has_had_time and left <= MAX_STEPS:
        return f"go on with `{library.fit.format(_count(left))}`"
    # Its noise is to blame, or it has too far to go.
    is_mean_field = outcome.compared is None or outcome.compared.fit.moments.is_diagonal
    return refit(outcome, provenance, "advi" if is_mean_field else "fullrank_advi")


def from_correction(library: Library, family: Family | None, mode: int | None = None) -> str:
    """Return the call that starts a fit at the correction; nothing if the library has none."""
    if not library.takes_inference:
        return ""
    options = ', method="fullrank_advi"' if family == "fullrank_advi" else ""
    if mode is not None:
        options += f", mode={mode}"
    return library.fit.format(f"**pm_vbdiag.fit_kwargs(result, model{options})")


def by_adam(steps: float, rate: float) -> str:
    """Return the options of a fit that is forecast to take so many steps, and ends once it has."""
    optimiser = f"obj_optimizer=pm.adam(learning_rate={rate:g})"
    return f"{_count(steps)}, {optimiser}, callbacks=[pm_vbdiag.StopWhenConverged()]"


def _course(outcome: Outcome, provenance: Provenance, family: Family) -> Course:
    conditional_sd = outcome.estimate.survey.affine.gaussian.conditional_sd
    sd = np.fmax(outcome.flat.sd, conditional_sd)
    is_full_rank = family == "fullrank_advi"
    return Course(outcome.flat.mean, sd, conditional_sd, provenance.batches, is_full_rank)


def _from_initial_point(outcome: Outcome, course: Course, family: Family) -> str:
    if not np.isfinite([course.mean, course.steady_rates]).all():
        return ""
    library, rate = outcome.description.library, course.steady_rate
    steps = course.steps(*_start(outcome, family), rate)
    if not steps <= (MAX_STEPS if library.takes_inference else MAX_STEPS_FROM_AFAR):
        return ""
    if library.slower:
        call = library.full_rank if course.is_full_rank else library.slower
        return call.format(_count(steps), rate=f"{rate:g}")
    call = library.full_rank if course.is_full_rank else library.fit
    return call.format(by_adam(steps, rate))


def _start(outcome: Outcome, family: Family) -> tuple[Array, Array]:
    start = around_initial_point(outcome.estimate.problem)
    return start.mean, np.full(start.dim, FIRST_SD[family])


def _count(steps: float) -> str:
    return f"n={step_limit(steps):_}"
