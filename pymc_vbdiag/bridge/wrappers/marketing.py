"""pymc-marketing's models, which keep their draws in ``idata`` and read them from there."""

import copy
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymc_vbdiag.bridge.wrappers.plain import Presentation, Wrapper
from pymc_vbdiag.core.arviz_compat import get_groups, make_container
from pymc_vbdiag.core.description import Library
from pymc_vbdiag.jit.lowering.ops import content_of

# The groups that do not depend on the posterior's draws, and so outlive them.
LASTING = ("fit_data", "prior", "prior_predictive")
# Those that a fit fills.
OF_A_FIT = (
    "posterior",
    "sample_stats",
    "log_likelihood",
    "log_prior",
    "constant_data",
    "observed_data",
)


class MarketingWrapper(Wrapper):
    """Puts the corrected draws where the library's plots, predictions and ``save`` find them."""

    may_stream = False

    def __init__(self, wrapped: Any) -> None:
        if getattr(wrapped, "model", None) is None:
            raise ValueError(
                f"Expected a pymc-marketing model that has its data, got a {type(wrapped).__name__}"
                " that has none yet. Call its fit or its build_model first."
            )
        super().__init__(wrapped.model)
        self._wrapped, self.presentation = wrapped, Presentation(keeps_large=True)
        self._is_mmm = hasattr(wrapped, "set_cost_per_unit")
        data = "X, y" if hasattr(wrapped, "output_var") else "data"
        self.library = Library(
            fit=f'model.fit({data}, method="advi", {{}})',
            full_rank=f'model.fit({data}, method="fullrank_advi", {{}})',
            sample=f'model.fit({data}, method="mcmc")',
            takes_inference=False,
        )

    def require_presentable(self) -> None:
        """Raise if an MMM has no target, as after it was built or set up for a prediction."""
        if self._is_mmm and np.ptp(content_of(self.model["target_data"])) == 0:
            raise ValueError(
                "Expected an MMM that was built with its target, got one with the same value in "
                "its place throughout, as a prediction leaves it. Call build_model(X, y)."
            )

    def hand_back(self, result: Any) -> tuple[Any, str]:
        """Complete the result as the library's ``fit`` would, and give the model its draws.

        The old ``idata`` is not changed, so whoever holds it loses nothing.
        """
        wrapped, groups = self._wrapped, get_groups(result)
        held = {} if wrapped.idata is None else get_groups(wrapped.idata)
        groups = {name: held[name] for name in LASTING if name in held} | groups
        if "fit_data" not in groups and (data := self._fit_data()) is not None:
            groups["fit_data"] = data
        result = self._completed(groups)
        if not {variable.name for variable in self.model.free_RVs} <= set(groups["posterior"]):
            return result, "The model keeps its own draws, since `var_names` left some out."
        if _has_more_than_a_fit(held) or not groups["diagnostics"]["reliable"].any():
            return result, "The model keeps its own draws. To replace them: `model.idata = result`."
        # Our other groups stay out, since the library would keep them beside a later fit.
        own = (*OF_A_FIT, *LASTING)
        wrapped.idata = self._completed({name: groups[name] for name in own if name in groups})
        wrapped.is_fitted_ = True
        wrapped.post_sample_model_transformation()
        if self._is_mmm:
            wrapped._clear_incrementality_evaluator_cache()
        return result, "The model's idata now holds the corrected draws."

    def _completed(self, groups: dict[str, xr.Dataset]) -> Any:
        """Return a container with the library's attributes, and an MMM's spend in money."""
        twin = copy.copy(self._wrapped)
        twin.idata = twin.set_idata_attrs(make_container({k: v.copy() for k, v in groups.items()}))
        twin.idata["posterior"].attrs["pymc_marketing_version"] = version("pymc-marketing")
        if self._is_mmm and twin._cost_per_unit_input is not None:
            twin.set_cost_per_unit(twin._cost_per_unit_input)
        return twin.idata

    def _fit_data(self) -> xr.Dataset | None:
        """Return what ``load`` rebuilds the model from, for one that was built and not fitted."""
        wrapped = self._wrapped
        if hasattr(wrapped, "xarray_dataset"):
            return wrapped.create_fit_data(wrapped.xarray_dataset, None)
        return wrapped.create_fit_data_group()


def _has_more_than_a_fit(held: dict[str, xr.Dataset]) -> bool:
    """Return whether replacing some draws would lose a sampler's trace, or predictions."""
    others = held.keys() - {*OF_A_FIT, *LASTING}
    posterior = held.get("posterior", xr.Dataset())
    is_ours = posterior.attrs.get("inference_library") == "pymc_vbdiag"
    # A variational fit leaves an empty group of statistics.
    has_stats = bool(held.get("sample_stats", xr.Dataset()).data_vars)
    is_trace = not is_ours and (has_stats or posterior.sizes.get("chain", 1) > 1)
    return is_trace or any(held[name].data_vars for name in others)
