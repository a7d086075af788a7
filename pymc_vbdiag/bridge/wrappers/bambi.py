"""bambi's models, whose posterior is not that of their PyMC model's variables.

bambi drops the offsets of group effects and the response's parameters. Up to version 0.21 it also
converts each intercept of centred predictors back after sampling, and puts the groups' dims last.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor.math import Dot

from pymc_vbdiag.bridge.wrappers.plain import Presentation, Wrapper
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.description import Library
from pymc_vbdiag.jit.lowering.ops import core_op, innermost_op

ROW_DIM, GROUP_DIM, OFFSET = "__obs__", "__factor_dim", "_offset"
# bambi marks the draws that it has converted with this attribute.
INTERFACE = "modeling_interface"
# A column is centred if its mean is below this share of its largest value.
CENTRED = 1e-9


class BambiWrapper(Wrapper):
    """Judges the posterior that bambi's own sampler would return."""

    def __init__(self, wrapped: Any) -> None:
        if not wrapped.built:
            # It would become a part of any open model, and a new thread has none.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(wrapped.build).result()
        super().__init__(model := wrapped.backend.model)
        # From its rewritten backend on, bambi converts in the model, and reports that as it is.
        converts_draws = hasattr(wrapped.backend, "distributional_components")
        self._means = _predictor_means(wrapped.backend) if converts_draws else {}
        graphs = {name: self._uncentred(name) for name in self._means}
        dims = _reordered_dims(model) if converts_draws else {}
        for name, order in dims.items():
            axes = [list(model.named_vars_to_dims[name]).index(dim) for dim in order]
            graphs[name] = graphs.get(name, model[name]).transpose(axes)
        derived = {variable.name for variable in model.deterministics}
        offsets = {
            one.name: one.name.removesuffix(OFFSET)
            for one in model.free_RVs
            if one.name.endswith(OFFSET) and one.name.removesuffix(OFFSET) in derived
        }
        hidden = derived.intersection(wrapped.family.likelihood.params).union(offsets)
        self.presentation = Presentation(graphs, dims, hidden, offsets)
        self.library = Library(
            fit='model.fit(inference_method="vi", {})',
            full_rank='model.fit(inference_method="vi", method="fullrank_advi", {})',
            sample="model.fit()",
        )

    def to_model(self, draws: xr.Dataset) -> xr.Dataset:
        """Undo bambi's conversion, if these draws have been through it."""
        if draws.attrs.get(INTERFACE) != "bambi":
            return draws
        draws = draws.copy()
        for intercept, means in self._means.items():
            if not {intercept, *means} <= set(draws):
                raise ValueError(
                    f"Expected draws of {intercept} and of all the coefficients {list(means)}, got "
                    f"draws of {list(draws)}. Pass the bambi model that was fitted."
                )
            for name, mean in means.items():
                columns = [dim for dim in draws[name].dims if dim not in draws[intercept].dims]
                shift = (draws[name] * xr.DataArray(mean, dims=columns)).sum(columns)
                draws[intercept] = draws[intercept] + shift
        for offset, effect in self.presentation.stand_ins.items():
            scale = self._scale_of(effect, offset)
            if offset not in draws and effect in draws and scale in draws:
                draws[offset] = draws[effect] / draws[scale]
        return draws

    def require_plain_draws(self, caller: str) -> None:
        """Raise if PyMC's own draws of the model would have the centred intercept."""
        if self._means:
            raise _centred(caller)

    def hand_back(self, result: Any) -> tuple[Any, str]:
        """Mark the draws as converted."""
        for group in ("posterior", "approximation"):
            if get_group(result, group) is not None:
                result[group].attrs[INTERFACE] = "bambi"
        return result, ""

    def _uncentred(self, intercept: str) -> Any:
        shifts = [
            pt.tensordot(mean, self.model[name], 1) if mean.ndim else mean * self.model[name]
            for name, mean in self._means[intercept].items()
        ]
        return self.model[intercept] - pt.add(0, *shifts)

    def _scale_of(self, effect: str, offset: str) -> str | None:
        """Name the variable by which a group effect multiplies its offset."""
        others = {one for name, one in self.model.named_vars.items() if name != effect}
        read = others.intersection(ancestors([self.model[effect]], blockers=others))
        return next((one.name for one in read if one.name != offset), None)


class UnwrappedBambi(Wrapper):
    """The PyMC model of a bambi model with centred predictors, whose means it does not hold."""

    def require_presentable(self) -> None:
        """Raise, since bambi's own intercept cannot be computed."""
        raise ValueError(
            "Expected the bambi model itself, got its PyMC model, whose Intercept is that of "
            "centred predictors. Call check(fit, bambi_model), or fit(bambi_model)."
        )

    def require_plain_draws(self, caller: str) -> None:
        """Raise, since PyMC's own draws of the model would have the centred intercept."""
        raise _centred(caller)

    def to_model(self, draws: xr.Dataset) -> xr.Dataset:
        """Refuse draws whose intercept bambi has converted."""
        if draws.attrs.get(INTERFACE) == "bambi":
            self.require_presentable()
        return draws


def _centred(caller: str) -> ValueError:
    return ValueError(
        f"Expected a model whose own draws are its user's, got one of bambi's, for which {caller} "
        "would give the Intercept of centred predictors. Use the draws in the result or the bambi "
        "model's own fit, or build it with center_predictors=False."
    )


def has_centred_predictors(model: pm.Model) -> bool:
    """Return whether bambi built a model in which an intercept is added to centred predictors."""
    if ROW_DIM not in model.coords:
        return False
    free = set(model.free_RVs)
    for node in applys_between([], model.observed_RVs):
        if isinstance(innermost_op(node.op), ps.Add) and len(node.inputs) == 2:
            first, second = node.inputs
            if free.intersection(ancestors([first])) and _is_centred_product(second):
                return True
    return False


def _is_centred_product(graph: Any) -> bool:
    # PyTensor wraps a product with a vector in changes of shape.
    while graph.owner and len(graph.owner.inputs) == 1:
        (graph,) = graph.owner.inputs
    if not graph.owner or not isinstance(core_op(graph.owner.op), Dot):
        return False
    if not isinstance(design := graph.owner.inputs[0], Constant):
        return False
    return bool((abs(design.data.mean(axis=0)) <= CENTRED * abs(design.data).max()).all())


def _predictor_means(backend: Any) -> dict[str, dict[str, Array]]:
    """Return, for each intercept of centred predictors, their means by coefficient."""
    found: dict[str, dict[str, Array]] = {}
    for built in backend.distributional_components.values():
        if built.design_matrix_without_intercept is None:
            continue
        intercept = _name(built.component.intercept_term)
        found[intercept] = {}
        for term in built.component.common_terms.values():
            has_columns = backend.model[_name(term)].ndim > backend.model[intercept].ndim
            mean = np.asarray(term.data, dtype=float).mean(axis=0)
            found[intercept][_name(term)] = np.reshape(mean, (-1,) if has_columns else ())
    return found


def _name(term: Any) -> str:
    return term.alias or term.name


def _reordered_dims(model: pm.Model) -> dict[str, list[str]]:
    """Return the dims of those variables that bambi transposes."""
    order = sorted(model.coords, key=lambda dim: dim.endswith(GROUP_DIM))
    found = {}
    for variable in (*model.free_RVs, *model.deterministics):
        dims = list(model.named_vars_to_dims.get(variable.name, ()))
        if set(dims) <= set(order) and sorted(dims, key=order.index) != dims:
            found[variable.name] = sorted(dims, key=order.index)
    return found
