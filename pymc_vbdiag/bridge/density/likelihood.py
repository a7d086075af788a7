"""The log-likelihood of each observation, for comparing models."""

from collections.abc import Mapping
from math import prod

import pymc as pm

from pymc_vbdiag.bridge.density.audit import Audit
from pymc_vbdiag.bridge.density.expansion import JitExpansion, compile_expansion
from pymc_vbdiag.bridge.model.compiling import Compiler, log_densities
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array


class Pointwise:
    """Maps flat points to each observed variable's log-likelihoods, `size` of them in all."""

    def __init__(
        self,
        model: pm.Model,
        layout: Layout,
        weights: Mapping[str, float],
        point: Array,
        compiler: Compiler,
    ) -> None:
        if not model.observed_RVs:
            raise ValueError(
                "Expected a model with observed variables for `log_likelihood`, got one with none. "
                "A Potential does not say what one observation is."
            )
        self._names = [variable.name for variable in model.observed_RVs]
        pairs = zip(self._names, log_densities(model, model.observed_RVs), strict=True)
        graphs = [graph * weights.get(name, 1) for name, graph in pairs]
        shapes = [values.shape for values in evaluate_once(model, layout, graphs, point)]
        self.size = sum(map(prod, shapes))
        self._graphs = dict(zip(self._names, graphs, strict=True))
        self._expansion = compile_expansion(model, layout, graphs, shapes, compiler, "likelihood")

    def __call__(self, points: Array) -> dict[str, Array]:
        """Return them by name, with a leading axis for the points."""
        return dict(zip(self._names, self._expansion(points), strict=True))

    def wrong_by(self, audit: Audit) -> list[str]:
        """Name the variables whose log-likelihoods PyTensor computes otherwise."""
        if not isinstance(self._expansion, JitExpansion):
            return []
        return audit.wrong_variables(self._graphs, lambda points, name: self(points)[name])
