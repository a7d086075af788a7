"""pymc-marketing's models, which keep their draws in ``idata`` and read them from there."""

from typing import Any

import xarray as xr

from pymc_vbdiag.arviz_compat import get_groups, make_container
from pymc_vbdiag.bridge.wrappers.plain import Presentation, Wrapper
from pymc_vbdiag.core.description import Library

# The groups that do not depend on the posterior's draws, and so outlive them.
LASTING = ("fit_data", "constant_data", "observed_data", "prior", "prior_predictive")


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
        data = "X, y" if hasattr(wrapped, "output_var") else "data"
        self.library = Library(
            fit=f'model.fit({data}, method="advi", {{}})',
            full_rank=f'model.fit({data}, method="fullrank_advi", {{}})',
            sample=f'model.fit({data}, method="mcmc")',
        )

    def hand_back(self, result: Any) -> tuple[Any, str]:
        """Give the result the library's own groups, and the model a new ``idata`` with its draws.

        The old ``idata`` is not changed, so whoever holds it loses nothing.
        """
        wrapped, groups = self._wrapped, get_groups(result)
        lasting = {name: groups[name] for name in LASTING if name in groups} | self._own_groups()
        result = wrapped.set_idata_attrs(make_container(groups | lasting))
        posterior = groups["posterior"]
        needed = [variable.name for variable in self.model.free_RVs]
        if not set(needed) <= set(posterior):
            return result, "The model keeps its own draws, since `var_names` left some out."
        if not groups["diagnostics"]["reliable"].any():
            return result, "The model keeps its own draws. To replace them: `model.idata = result`."
        # Our other groups stay out, since the library would keep them beside a later fit.
        kept = {name: groups[name] for name in groups.keys() & {"log_likelihood"}}
        wrapped.idata = wrapped.set_idata_attrs(
            make_container({"posterior": posterior.copy()} | kept | lasting)
        )
        wrapped.is_fitted_ = True
        return result, "The model's idata now holds the corrected draws."

    def _own_groups(self) -> dict[str, xr.Dataset]:
        wrapped = self._wrapped
        held = {} if wrapped.idata is None else get_groups(wrapped.idata)
        groups = {name: held[name] for name in LASTING if name in held}
        if "fit_data" not in groups and (data := self._fit_data()) is not None:
            groups["fit_data"] = data
        return groups

    def _fit_data(self) -> xr.Dataset | None:
        """Return what ``load`` rebuilds the model from, for one that was built and not fitted."""
        wrapped = self._wrapped
        if hasattr(wrapped, "xarray_dataset"):
            return wrapped.create_fit_data(wrapped.xarray_dataset, None)
        data: Any = getattr(wrapped, "data", None)
        return data.to_xarray() if hasattr(data, "to_xarray") else data
