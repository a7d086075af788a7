"""Each observation's log-likelihood and each element's log prior, for ArviZ's comparisons."""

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
    """Maps flat points to the log densities of a `group`, `size` of them in all."""

    def __init__(
        self,
        group: str,
        model: pm.Model,
        layout: Layout,
        weights: Mapping[str, float],
        point: Array,
        compiler: Compiler,
    ) -> None:
        variables = model.free_RVs if group == "log_prior" else model.observed_RVs
        if not variables:
            raise ValueError(
                "Expected a model with observed variables for `log_likelihood`, got one with none. "
                "A Potential does not say what one observation is."
            )
        self._names = [variable.name for variable in variables]
        pairs = zip(self._names, log_densities(model, variables, jacobian=False), strict=True)
        graphs = [graph * weights.get(name, 1) for name, graph in pairs]
        shapes = [values.shape for values in evaluate_once(model, layout, graphs, point)]
        self.size = sum(map(prod, shapes))
        self._graphs = dict(zip(self._names, graphs, strict=True))
        self._expansion = compile_expansion(model, layout, graphs, shapes, compiler, "likelihood")

    def __call__(self, points: Array) -> dict[str, Array]:
        """Return them by name, with a leading axis for the points."""
        return dict(zip(self._names, self._expansion(points), strict=True))

    def wrong_by(self, audit: Audit) -> list[str]:
        """Name the variables whose log densities PyTensor computes otherwise."""
        if not isinstance(self._expansion, JitExpansion):
            return []
        return audit.wrong_variables(self._graphs, lambda points, name: self(points)[name])
