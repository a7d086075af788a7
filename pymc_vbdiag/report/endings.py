"""Say why a fit was stopped, and what would bring it nearer."""

from pymc_vbdiag.comparison.optimum import Optimum
from pymc_vbdiag.comparison.track import Standstill
from pymc_vbdiag.core.description import Batching
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.report.model_causes import batching_causes
from pymc_vbdiag.report.refits import by_adam
from pymc_vbdiag.report.verdict import as_clauses

# A fit's wandering reaches about this many of its sds.
REACH = 2.0


def converged(steps: int, distance: float, optimum: Optimum) -> str:
    """Say that a fit is the best of its family, which need not be good."""
    return (
        f"Converged after {steps:,} steps: the fit is {_from_best(distance, optimum)}. "
        "pm_vbdiag.check says how good that is."
    )


def stalled(
    steps: int,
    distance: float,
    optimum: Optimum,
    fit: Gaussian,
    standstill: Standstill,
    batching: Batching,
) -> str:
    """Say what keeps a fit from the best of its family."""
    state = f"Stalled after {steps:,} steps, {_from_best(distance, optimum)}"
    if batching.has_misled:
        return f"{state}, because {'; '.join(as_clauses(batching_causes(batching)))}."
    if REACH * standstill.noise > standstill.bias:
        why = "the optimiser's noise keeps it from getting closer"
    else:
        why = "the noise in its gradients biases the optimiser"
    course = optimum.course
    rate = course.steady_rate
    less_noise = "larger batches" if course.batches > 1 else "a larger obj_n_mc"
    options = by_adam(course.steps(fit.mean, fit.sd, rate), rate)
    return (
        f"{state}: {why}. More steps would gain little. Use {less_noise}, or go on more steadily "
        f"with `pm.KLqp(approx).fit({options})`."
    )


def _from_best(distance: float, optimum: Optimum) -> str:
    family = "mean-field" if optimum.gaussian.is_diagonal else "full-rank"
    return f"{distance:.2g} posterior standard deviations from the best {family} fit"
