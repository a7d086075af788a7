"""Find the model that the user means, and the library that it belongs to."""

from typing import Any

import pymc as pm

from pymc_vbdiag.bridge.wrappers.bambi import BambiWrapper, UnwrappedBambi, has_centred_predictors
from pymc_vbdiag.bridge.wrappers.marketing import MarketingWrapper
from pymc_vbdiag.bridge.wrappers.plain import Wrapper

# By the package and the name of a base class.
WRAPPERS = {("bambi", "Model"): BambiWrapper, ("pymc_marketing", "ModelBuilder"): MarketingWrapper}


def is_model(candidate: Any) -> bool:
    """Return whether something is a model of PyMC's, or of a library that wraps it."""
    # A frozen model is not a pm.Model.
    return hasattr(candidate, "value_vars") or _wrapper_class(candidate) is not None


def given_or_open(model: Any) -> Any:
    """Return a model, or for None the open one, if there is one."""
    return pm.Model.get_context(error_if_none=False) if model is None else model


def wrap(model: Any, advice: str = "") -> Wrapper:
    """Return the way to a model's PyMC model, or raise with some `advice` if it is no model."""
    if not is_model(model):
        kind = f"{type(model).__module__}.{type(model).__name__}".removeprefix("builtins.")
        raise TypeError(
            "Expected `model` to be a PyMC model, or one of bambi or pymc-marketing, "
            f"got {kind}. {advice}".strip()
        )
    if (wrapper := _wrapper_class(model)) is not None:
        return wrapper(model)
    return UnwrappedBambi(model) if has_centred_predictors(model) else Wrapper(model)


def _wrapper_class(model: Any) -> type[Wrapper] | None:
    keys = ((base.__module__.partition(".")[0], base.__name__) for base in type(model).__mro__)
    return next((WRAPPERS[key] for key in keys if key in WRAPPERS), None)
