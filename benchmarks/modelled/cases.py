"""The cases of the calibration: a family and a seed fix the posterior and the fit.

Compiling costs more than a case, so the cases of one form share a model and an ADVI step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from benchmarks.generated.posterior import log_integer
from benchmarks.modelled.conjugate import product, shares
from benchmarks.modelled.counts import binomial, glm, rates
from benchmarks.modelled.normal import hierarchy, regression, series
from benchmarks.modelled.posterior import Form, Posterior
from benchmarks.multimodal.choices import clusters, robust, selection
from benchmarks.multimodal.curves import cycle, panel, panel_switch, peak, switch

FAMILIES: dict[str, Callable[..., Posterior]] = {
    "hierarchy": hierarchy,
    "rates": rates,
    "regression": regression,
    "series": series,
    "shares": shares,
    "binomial": binomial,
    "glm": glm,
    "product": product,
}
MULTIMODAL: dict[str, Callable[..., Posterior]] = {
    "cycle": cycle,
    "peak": peak,
    "switch": switch,
    "panel": panel,
    "panel_switch": panel_switch,
    "robust": robust,
    "clusters": clusters,
    "selection": selection,
}
# The first is PyMC's default, at which a short fit ends far from the optimum.
LEARNING_RATES = (0.001, 0.01)
STEPS = (500, 20_000)


class Template:
    """A model and a compiled step of mean-field ADVI, with PyMC's default optimiser."""

    def __init__(self, posterior: Posterior) -> None:
        self.model = posterior.form.build(posterior.data)
        self.advi = pm.ADVI(model=self.model, random_seed=0)
        self.rate = pytensor.shared(np.array(LEARNING_RATES[0]))
        optimiser = pm.adagrad_window(learning_rate=self.rate)
        updates = self.advi.objective.updates(obj_optimizer=optimiser)
        graphs = [updates.loss, *updates.values()]
        # The step's normal draw is passed in: handing Numba a generator costs more than the step.
        (draw,) = [
            one
            for one in ancestors(graphs)
            if one.owner and isinstance(one.owner.op, RandomVariable) and one.index == 1
        ]
        noise = pt.matrix("noise", shape=draw.type.shape)
        loss, *values = graph_replace(graphs, {draw: noise})
        self.step = compile_graph([noise], loss, updates=dict(zip(updates, values, strict=True)))
        self.initial_point = make_initial_point_fn(model=self.model, return_transformed=True)
        # What a step changes: the fit's parameters and the optimiser's state.
        self.fresh = {variable: variable.get_value() for variable in updates}

    def fit(self, data: dict[str, Any], steps: int, rate: float, rng: np.random.Generator) -> Any:
        """Replace the model's data, and fit as a new ``pm.ADVI`` would."""
        pm.set_data(data, model=self.model)
        for variable, value in self.fresh.items():
            variable.set_value(value)
        approx, start = self.advi.approx, self.initial_point(0)
        (group,) = approx.groups
        group.params_dict["mu"].set_value(
            np.concatenate([np.ravel(start[name]) for name in group.ordering])
        )
        self.rate.set_value(np.array(rate))
        # `refine` would take the same steps, but its progress bar costs more than they do.
        approx.hist = np.array([self.step(one) for one in rng.normal(size=(steps, 1, group.ddim))])
        return approx


_TEMPLATES: dict[Form, Template] = {}


@dataclass(frozen=True)
class Case:
    """A posterior and a fit to check. The next case of the same form overwrites model and fit."""

    posterior: Posterior
    model: pm.Model
    fit_kind: str
    approx: Any


def generate(family: str, seed: int) -> Case:
    """Return one case of a family."""
    posterior_rng, fit_rng = np.random.default_rng(seed).spawn(2)
    posterior = (FAMILIES | MULTIMODAL)[family](posterior_rng)
    if posterior.form not in _TEMPLATES:
        _TEMPLATES[posterior.form] = Template(posterior)
    template = _TEMPLATES[posterior.form]
    steps, rate = log_integer(fit_rng, *STEPS), float(fit_rng.choice(LEARNING_RATES))
    approx = template.fit(posterior.data, steps, rate, fit_rng)
    return Case(posterior, template.model, f"{steps} steps at {rate}", approx)
