"""Read the guide of a pymc-extras ``Trainer`` as a flat fit. That library is never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.basic import NormalRV

from pymc_vbdiag.bridge.fits.approximations import Part, join_parts, particle_moments
from pymc_vbdiag.bridge.model.compiling import INTERPRETED, compile_function
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, MAX_STORED_VALUES

# A guide that is not normal is read from this many draws,
GUIDE_DRAWS = 4000
# or from as few as this where memory is short.
FEWEST_GUIDE_DRAWS = 200
# In the guide's sds.
LINEARITY = 1e-3
# Its options are fixed once it has been fitted, so advice on them makes a new one. The default
# optimiser clips its gradients, which leaves the fit of a narrow posterior too wide.
NEW_FIT = "(trainer := advi.Trainer({}optimizer=advi.adam({{rate}}))).fit({{}}, {}model=model)"


def is_trainer(candidate: Any) -> bool:
    """Return whether something is a Trainer."""
    bases = type(candidate).__mro__
    return any(b.__name__ == "Trainer" and b.__module__.startswith("pymc_extras") for b in bases)


def streamed_model(trainer: Any) -> pm.Model | None:
    """Return the model that a Trainer streamed batches into, if it did."""
    return trainer._fit_model


def own_containers(trainer: Any) -> dict[str, Any]:
    """Return the containers that it made for its ``observeds``, by their names in a batch."""
    return dict(trainer._stream_shareds)


def scaled_terms(trainer: Any) -> list[str]:
    """Name the observed variables whose batches it scaled up to the full data."""
    return list(trainer._logp_scalings)


def read_guide(trainer: Any, model: pm.Model, layout: Layout) -> Fit:
    """Return the guide's Gaussian if it is linear in normal noise, and otherwise its draws."""
    if trainer.state is None:
        raise ValueError(
            "Expected a Trainer that has been fitted, got a new one. Call its fit first."
        )
    guide, owners = trainer.guide, {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
    if missing := [name for name in owners.values() if name not in guide.model.named_vars]:
        raise ValueError(f"Expected the Trainer's own model, got one that also has {missing}.")
    fitted = {
        one: one.type.make_constant(np.asarray(trainer.state.params[one.name], one.dtype))
        for one in guide.params
    }
    noise = list(guide.model.free_RVs)
    graphs = clone_replace(
        [guide.model[owners[name]] for name in layout.shapes] + noise, fitted, rebuild_strict=False
    )
    values, noise = graphs[: len(owners)], graphs[len(owners) :]
    draw = compile_function([], graphs, mode=INTERPRETED)
    first = draw()
    if (shapes := [one.shape for one in first[: len(values)]]) != list(layout.shapes.values()):
        raise ValueError(
            f"Expected a model with the guide's shapes {shapes}, got {layout.shapes}. Pass the "
            "model that was fitted."
        )
    gaussian = None
    if all(map(_is_standard_normal, noise)):
        gaussian = _linear_map(*_of_noise(values, noise, first[len(values) :]), layout.dim)
    if gaussian is not None:
        return join_parts([Part(np.arange(layout.dim), gaussian)], layout)
    count = np.clip(MAX_STORED_VALUES // layout.dim, FEWEST_GUIDE_DRAWS, GUIDE_DRAWS)
    points = np.array([_flat(draw()[: len(values)]) for _ in range(count)])
    whole = Part(np.arange(layout.dim), particle_moments(points, layout.dim), points)
    return join_parts([whole], layout)


def _is_standard_normal(variable: Any) -> bool:
    op = variable.owner.op
    if not isinstance(op, NormalRV):
        return False
    mean, sd = compile_function([], list(op.dist_params(variable.owner)), mode=INTERPRETED)()
    return bool((mean == 0).all() and (sd == 1).all())


def _of_noise(values: list[Any], noise: list[Any], examples: list[Array]) -> tuple[Callable, int]:
    """Return the flat point as a function of all the noise in one vector, and that one's length."""
    inputs = {one: one.type() for one in noise}
    function = compile_function(
        list(inputs.values()), clone_replace(values, inputs), mode=INTERPRETED
    )
    edges = np.cumsum([one.size for one in examples])

    def point(z: Array) -> Array:
        parts = zip(np.split(z, edges[:-1]), examples, strict=True)
        return _flat(function(*(part.reshape(one.shape).astype(one.dtype) for part, one in parts)))

    return point, int(edges[-1])


def _linear_map(point: Callable, size: int, dim: int) -> Gaussian | None:
    mean, z = point(np.zeros(size)), np.random.default_rng(0).standard_normal(size)
    if not np.isfinite(mean + (offset := point(z) - mean)).all():
        return Gaussian(mean, np.abs(offset))
    if size == dim:
        sd = point(np.ones(size)) - mean
        if (np.abs(offset - sd * z) <= LINEARITY * np.abs(sd)).all():
            return Gaussian(mean, np.abs(sd))
    if dim > MAX_DENSE_DIM or size < dim:
        return None
    root = np.transpose([point(unit) - mean for unit in np.eye(size)])
    is_linear = np.abs(offset - root @ z) <= LINEARITY * np.linalg.norm(root, axis=1)
    return Gaussian(mean, lower_factor(root)) if is_linear.all() else None


def _flat(values: list[Array]) -> Array:
    return np.concatenate([np.ravel(one) for one in values]).astype(float)
