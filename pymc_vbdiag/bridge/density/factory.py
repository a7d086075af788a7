"""Make targets for any terms of one model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pymc as pm

from pymc_vbdiag.bridge.density.choice import compile_density
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.density.periods import Periods
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target


@dataclass(frozen=True)
class TargetFactory:
    """A model on its full data, a `point` to try it at, and the means to compile it."""

    model: pm.Model
    layout: Layout
    point: Array
    compiler: Compiler
    periods: Periods

    def shares(self, terms: Mapping[str, Any]) -> list[Any]:
        """Return what the target of some terms adds up: those, and the window of any angle."""
        return [*terms.values(), *self.periods.terms.values()]

    def target(
        self, terms: Mapping[str, Any], impossible: ImpossiblePoints, max_evals: int | None = None
    ) -> Target:
        """Compile some terms for the present data."""
        shares = self.shares(terms)
        density = compile_density(self.model, self.layout, shares, self.compiler, self.point)
        target = Target.of(density, self.compiler.threads, impossible, max_evals)
        self.periods.targets.add(target)
        return target
