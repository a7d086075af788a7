"""Read a model's free variables, and the terms of its log density."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pymc as pm
from pymc.pytensorf import find_rng_nodes

from pymc_vbdiag.bridge.model.cache import remembered_derivation
from pymc_vbdiag.bridge.model.compiling import log_densities
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.priors import support_point
from pymc_vbdiag.core.names import shortlist


def read_layout(model: pm.Model) -> Layout:
    """Return the shapes of the model's value variables as they are now."""
    if not model.free_RVs:
        raise ValueError(
            "Expected a model with free variables, got one with none. Pass the model that was "
            "fitted."
        )
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"Expected continuous free variables, got the discrete {discrete}. Marginalise them, "
            "with pm.Mixture or pymc_extras.marginalize, and fit again."
        )
    shapes = {value.name: value.type.shape for value in model.value_vars}
    if not any(None in shape for shape in shapes.values()):
        return Layout(shapes)
    # The user's initial values keep their old shapes when the data is resized.
    point = support_point(model)
    return Layout({value.name: point[value.name].shape for value in model.value_vars})


def read_terms(model: pm.Model, weights: Mapping[str, float]) -> dict[str, Any]:
    """Return each variable's and Potential's share of the log density, times any weight."""
    key = f"terms with check_bounds={model.check_bounds}"
    terms = remembered_derivation(model, key, partial(_derive_terms, model))
    return terms | {name: terms[name] * weight for name, weight in weights.items()}


def _derive_terms(model: pm.Model) -> dict[str, Any]:
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    graphs = zip(owners, log_densities(model, owners), strict=True)
    terms = {owner.name: graph.sum() for owner, graph in graphs}
    if random := [name for name, term in terms.items() if find_rng_nodes([term])]:
        raise ValueError(
            f"Expected a deterministic log density, got one that draws random numbers in "
            f"{shortlist(random)}. Use pm.Minibatch for batches, which is undone here, or pass a "
            "model of the full data as `model`."
        )
    return terms
