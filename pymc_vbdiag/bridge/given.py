"""Tell what kind of fit the user gave, find its model, and read it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations

from pymc_vbdiag.arviz_compat import get_group
from pymc_vbdiag.bridge.draws import find_draws, observes_other_data, read_draws
from pymc_vbdiag.bridge.fits import NotFinite, find_approximation, read_fit
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.bridge.wrappers.choice import given_or_open, is_model, wrap
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.core.description import FitKind
from pymc_vbdiag.core.fit import Fit

# Stands in for the fit where there is none to judge.
NO_FIT = object()


@dataclass(frozen=True)
class GivenFit:
    """A fit on the flat vector, with what it tells of its own making.

    Attributes
    ----------
    fit : Fit or None
        None if there is none, or if the value variables that are `lost` hold NaN.
    model : pymc.Model, optional
        The one that it was fitted to.
    is_finished : bool
        Whether its optimiser is known to have come to an end.
    beta : float, optional
        The weight that its objective gave the prior and the entropy.
    has_other_data : bool
        Whether it holds observations that are not the model's.
    """

    kind: FitKind
    fit: Fit | None = None
    lost: list[str] = field(default_factory=list)
    model: pm.Model | None = None
    steps: int = 0
    is_finished: bool = True
    beta: float | None = None
    has_other_data: bool = False


def choose_model(approx: Any, model: Any) -> Wrapper:
    """Return the model to check a fit on, or raise if either is not what it should be."""
    if approx is NO_FIT:
        if (model := given_or_open(model)) is None:
            raise TypeError(
                "Expected a model, got none. Call fit(model), or fit() inside the model."
            )
        return wrap(model, "To judge a fit, call check." if _is_fit(model) else "")
    if not _is_fit(approx):
        raise _not_a_fit(approx, model)
    if model is None and (approximation := find_approximation(approx)) is not None:
        return wrap(approximation.model)
    if (model := given_or_open(model)) is None:
        raise TypeError("Expected a model beside the draws, got none. Call check(idata, model).")
    return wrap(model, "Leave it out to use the fit's own.")


def read_given(approx: Any, wrapper: Wrapper, full: pm.Model, layout: Layout) -> GivenFit:
    """Read any kind of fit; `full` is the wrapper's model on its full data."""
    if approx is NO_FIT:
        return GivenFit("none")
    if (approximation := find_approximation(approx)) is None:
        fit = read_draws(approx, wrapper.to_model(find_draws(approx)), full, layout)
        differs = observes_other_data(approx, find_observations(full))
        return GivenFit("result" if _is_result(approx) else "draws", fit, has_other_data=differs)
    try:
        fit = read_fit(approximation, layout)
    except NotFinite as error:
        return GivenFit("optimised", lost=error.names, is_finished=False)
    # PyMC passes the losses on to the approximation when a fit ends without an error.
    steps, passed_on = (len(getattr(one, "hist", ())) for one in (approx, approximation))
    beta = getattr(getattr(getattr(approx, "objective", None), "op", None), "beta", None)
    return GivenFit(
        "optimised",
        fit,
        model=approximation.model,
        steps=steps,
        is_finished=hasattr(approximation, "hist") and steps == passed_on,
        beta=None if beta is None else float(np.asarray(getattr(beta, "eval", lambda: beta)())),
    )


def _is_fit(candidate: Any) -> bool:
    return find_approximation(candidate) is not None or find_draws(candidate) is not None


def _is_result(container: Any) -> bool:
    diagnostics = get_group(container, "diagnostics")
    return diagnostics is not None and "pymc_vbdiag_version" in diagnostics.attrs


def _not_a_fit(approx: Any, model: Any) -> TypeError:
    advice = "Fit the model first, approx = pm.fit(), or pass an ArviZ object with a posterior."
    if is_model(approx):
        advice += " pymc_vbdiag.fit(model) needs no fit."
    if is_model(approx) and _is_fit(model):
        advice = "The arguments are swapped: call check(approx, model)."
    return TypeError(f"Expected the result of pm.fit, got {type(approx).__name__}. {advice}")
