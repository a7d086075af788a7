"""Turn corrected moments and draws back into PyMC objects: an approximation, or a NUTS start."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull
from pymc.variational.updates import get_or_compute_grads

from pymc_vbdiag.bridge.density.variables import Variables
from pymc_vbdiag.bridge.fits.draws import flat_points
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.model.data import largest_length
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.minibatch import count_batches
from pymc_vbdiag.bridge.model.reading import read_layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import INTERNAL
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.core.pace import FASTEST_RATE, Course, before_softplus

# How many tuning draws the corrected variances count for, while a diagonal matrix adapts.
PRIOR_WEIGHT = 50
GAUSSIAN_STARTS = 200
# At this learning rate an sd can change by any likely factor in 10,000 steps, and wanders by 2%.
RATE_OF_SDS = 1e-3


def match_layout(model: pm.Model, labels: Sequence[str]) -> Layout:
    """Return the model's layout in the order of a result's labels, or raise if they differ."""
    shapes, labels = read_layout(model).shapes, [label.replace(INTERNAL, "") for label in labels]
    # A copied model lists its variables in another order. Longest first, as names may hold "[".
    names = sorted(shapes, key=len, reverse=True)
    owners = [
        next((name for name in names if label == name or label.startswith(f"{name}[")), None)
        for label in labels
    ]
    if None in owners or any(owners.count(name) != np.prod(shapes[name]) for name in shapes):
        raise ValueError(
            f"Expected a model with the result's parameters ({shortlist(labels)}), got one with "
            f"the shapes {shapes}. Pass the model that was checked."
        )
    return Layout({name: shapes[name] for name in [*filter(None, owners), *shapes]})


def require_all_rows(model: pm.Model, rows: int) -> None:
    """Raise if a model holds fewer rows than a result was streamed from."""
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    if (held := largest_length([*observed, *model.potentials])) < rows:
        raise ValueError(
            f"Expected a model that holds all {rows:,} rows of the check, got one with {held:,}. "
            "NUTS would sample the posterior of that batch."
        )


def make_full_rank(model: pm.Model, layout: Layout, gaussian: Gaussian, seed: int) -> pm.FullRank:
    """Return a full-rank approximation of the model that equals a Gaussian."""
    with pm.Model(model=None):
        approx = pm.FullRank(model=model, random_seed=seed)
    _move_to(gaussian, approx, layout)
    return approx


def make_fit_kwargs(
    model: pm.Model, layout: Layout, gaussian: Gaussian, course: Course, seed: int
) -> dict[str, Any]:
    """Return arguments for ``pm.fit`` that start at a Gaussian, with a rate for each parameter."""
    with pm.Model(model=None):
        course = course._replace(batches=count_batches(model, layout, gaussian.mean))
        kind = pm.FullRankADVI if course.is_full_rank else pm.ADVI
        inference = kind(model=model, random_seed=seed)
    _move_to(gaussian, inference.approx, layout)
    (group,) = inference.approx.groups
    order = _order_of(group, layout)
    of_means = np.minimum(course.steady_rates, FASTEST_RATE * course.conditional_sd)[order]
    rates = {"mu": of_means, "rho": np.full(layout.dim, RATE_OF_SDS)}
    if course.is_full_rank:
        rows, columns = group.tril_indices
        rates["L_tril"] = np.where(rows == columns, RATE_OF_SDS, of_means[rows])
    by_parameter = {shared: rates[name] for name, shared in group.params_dict.items()}
    return {"method": inference, "obj_optimizer": partial(_adam_at, by_parameter)}


def _adam_at(rates: Mapping[Any, Array], loss_or_grads: Any, params: list[Any]) -> Any:
    """Return the updates of Adam, with a learning rate for each element."""
    updates: OrderedDict = OrderedDict()
    for param, grad in zip(params, get_or_compute_grads(loss_or_grads, params), strict=True):
        rate = np.asarray(rates.get(param, RATE_OF_SDS), dtype=param.dtype)
        updates |= pm.adam([grad], [param], learning_rate=rate)
    return updates


def _move_to(gaussian: Gaussian, approx: Any, layout: Layout) -> None:
    (group,) = approx.groups
    order = _order_of(group, layout)
    values = {"mu": gaussian.mean[order], "rho": before_softplus(gaussian.sd[order])}
    if "L_tril" in group.params_dict:
        factor = np.linalg.cholesky(gaussian.cov[np.ix_(order, order)])
        np.fill_diagonal(factor, before_softplus(np.diag(factor)))
        values["L_tril"] = factor[group.tril_indices]
    for name, shared in group.params_dict.items():
        shared.set_value(values[name].astype(shared.dtype))


def _order_of(group: Any, layout: Layout) -> Array:
    return np.concatenate([layout.indices(name) for name in group.ordering])


def make_empirical(model: pm.Model, layout: Layout, draws: xr.Dataset, seed: int) -> pm.Empirical:
    """Return an approximation of the model whose particles are some draws."""
    with pm.Model(model=None):
        points = flat_points(draws, model, layout)
        # Without a trace, PyMC fills the particles from NumPy's global generator.
        state = np.random.get_state()
        approx = pm.Empirical(size=len(points), model=model, random_seed=seed)
        np.random.set_state(state)
    (group,) = approx.groups
    order = _order_of(group, layout)
    group.histogram.set_value(points[:, order].astype(group.histogram.dtype))
    return approx


def values_at(
    model: pm.Model, layout: Layout, names: list[str], points: Array
) -> Iterator[tuple[str, Array]]:
    """Yield some variables' values at flat points, on the model's full data."""
    with pm.Model(model=None):
        full = on_full_data(model)
        variables = Variables(full, layout, names, points[0], Compiler(uses_jit=False))
    for name in names:
        yield name, variables.expand(points, [name])[name]


def make_sample_kwargs(
    model: pm.Model,
    layout: Layout,
    gaussian: Gaussian,
    draws: Mapping[str, Array],
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return arguments for ``pm.sample``; a dense mass matrix is fixed and a diagonal one adapts.

    `draws` are on the user's scale, with one leading axis.
    """
    with pm.Model(model=None):
        model = on_full_data(model)
        values = {value.name: value for value in model.value_vars}
        ordered = [values[name] for name in layout.shapes]
        potential = _potential(gaussian, ordered[0].dtype)
        options = {"vars": ordered, "potential": potential, "model": model, **options}
        # PyMC takes no initial value for a transformed `pymc.dims` variable.
        if any(hasattr(v.type, "dims") and model.rvs_to_transforms[v] for v in model.free_RVs):
            starts = gaussian.draw(GAUSSIAN_STARTS, np.random.default_rng(0))
            return {"model": model, "step": NutsFromStarts(starts, **options), "initvals": {}}
        initvals = _random_start(model, layout, gaussian, draws)
        return {"model": model, "step": pm.NUTS(**options), "initvals": initvals}


class NutsFromStarts(pm.NUTS):
    """PyMC's NUTS, which moves each chain to one of some flat `starts` before its first step."""

    def __init__(self, starts: Array, **options: Any) -> None:
        super().__init__(**options)
        self._starts = starts

    def astep(self, q0: Any) -> Any:
        """Take one step."""
        if not self.iter_count:
            q0 = q0._replace(data=self.rng.choice(self._starts).astype(q0.data.dtype))
        return super().astep(q0)


def _potential(gaussian: Gaussian, dtype: str) -> Any:
    if not gaussian.is_diagonal:
        return QuadPotentialFull(gaussian.cov, dtype=dtype)
    mean, variance = gaussian.mean.astype(dtype), (gaussian.sd**2).astype(dtype)
    return QuadPotentialDiagAdapt(gaussian.dim, mean, variance, PRIOR_WEIGHT, dtype=dtype)


def _random_start(
    model: pm.Model, layout: Layout, gaussian: Gaussian, draws: Mapping[str, Array]
) -> dict[str, Any]:
    """Return initial values that pick one of the draws at random.

    PyMC evaluates them once per chain with that chain's seed, so they suit any number of chains,
    which a list of points would not.
    """
    names = [variable.name for variable in model.free_RVs]
    if not all(name in draws for name in names):
        # A check with `var_names` keeps no draws of the other variables.
        points = gaussian.draw(GAUSSIAN_STARTS, np.random.default_rng(0))
        draws = dict(values_at(model, layout, names, points))
    index = pm.DiscreteUniform.dist(0, len(draws[names[0]]) - 1)
    return {name: pt.constant(np.array(draws[name]))[index] for name in names}
