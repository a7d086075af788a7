"""What a model's priors integrate to, which the evidence must be divided by."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import _lkj_normalizing_constant
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import as_tensor
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_vbdiag.bridge.model.interpreter import Interpreter
from pymc_vbdiag.bridge.model.written_terms import is_written
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.lowering.ops import op_name

# These are improper, or PyMC leaves out their normalising constant.
UNNORMALISED = {"FlatRV", "HalfFlatRV", "ICARRV", "CARRV"}
# These put some of their mass on single values, which no integral over a density counts.
WITH_ATOMS = {"CensoredRV", "_HurdleRV", "DiracDeltaRV"}
# The chance of an order is summed on a grid of so many draws of the prior's elements,
ORDER_NODES = 4000
# for a variable of at most this size.
MAX_ORDERED_SIZE = 256


def log_masses(model: pm.Model) -> dict[str, float]:
    """Return the logarithm of what each term integrates to; NaN where that is not known.

    A Potential or a log density of the user's may lack a constant, or cut a prior short.
    """
    own = {one.name: _log_mass(model, one) for one in model.basic_RVs}
    return dict.fromkeys((one.name for one in model.potentials), np.nan) | own


def _log_mass(model: pm.Model, variable: Any) -> float:
    others = [one for one in model.basic_RVs if one is not variable]
    graph = list(ancestors([variable], others))
    parts = [one for one in graph if one.owner and one not in others]
    lacking = UNNORMALISED | WITH_ATOMS if variable in model.free_RVs else UNNORMALISED
    if any(op_name(one.owner.op) in lacking or is_written(one) for one in parts):
        return np.nan
    transform, default = model.rvs_to_transforms[variable], _default(variable)
    if transform is None or _are_alike(transform, default, variable):
        is_lkj = op_name(variable.owner.op) in ("LKJCorrRV", "_LKJCholeskyCovRV")
        return _of_lkj(variable) if is_lkj else 0.0
    if not _only_orders(transform, default, variable):
        return np.nan
    return _of_ordered(variable, transform, has_parents=any(one in others for one in graph))


def _only_orders(transform: Any, default: Any, variable: Any) -> bool:
    """Return whether a transform puts a univariate prior's elements in order, and cuts no more."""
    *inner, last = getattr(transform, "transform_list", [transform])
    if not isinstance(last, Ordered) or variable.owner.op.ndim_supp:
        return False
    if last.positive:
        inner.append(LogTransform())
    return len(inner) <= 1 and _are_alike(inner[0] if inner else None, default, variable)


def _default(variable: Any) -> Any:
    return _default_transform(variable.owner.op, variable)


def _are_alike(transform: Any, default: Any, variable: Any) -> bool:
    """Return whether a transform is the default one, which keeps all the mass."""
    if transform is None or type(default) is not type(transform):
        return transform is default
    if transform is default:
        return True
    # Two intervals can differ in their bounds.
    value, inputs = variable.type(), variable.owner.inputs
    return equal_computations(*([one.forward(value, *inputs)] for one in (transform, default)))


def _of_lkj(variable: Any) -> float:
    """Hold PyMC's constant against that of Lewandowski, Kurowicka and Joe (2009)."""
    n, eta, *sds = variable.owner.op.dist_params(variable.owner)
    if _generators([n, eta]) or any(type(_default(one)) is not LogTransform for one in sds):
        return np.nan
    n, eta, shape = Interpreter([n, eta, variable.shape])({})
    # The density that PyMC 6 gives a larger correlation's factor is not quite that of LKJ.
    if eta.size > 1 or (variable.owner.op.ndim_supp == 2 and n.item() > 2):
        return np.nan
    n, eta = int(n.item()), float(eta.item())
    k = np.arange(1, n)
    half = eta + (k - 1) / 2
    log_integral = k @ ((2 * eta - 2 + k) * np.log(2) + special.betaln(half, half))
    (constant,) = Interpreter([as_tensor(_lkj_normalizing_constant(eta, n))])({})
    matrices = np.prod(shape[: len(shape) - variable.owner.op.ndim_supp])
    return float(matrices * (log_integral + constant))


def _of_ordered(variable: Any, transform: Any, *, has_parents: bool) -> float:
    """Return the log of the chance that independent elements come in the order that is kept."""
    params = variable.owner.op.dist_params(variable.owner)
    (shape,) = Interpreter([variable.shape])({})
    if all(one.ndim == 0 or one.type.shape[-1] == 1 for one in params):
        # Identical elements come in any order alike.
        return float(-np.prod(shape[:-1]) * special.gammaln(shape[-1] + 1))
    if has_parents or np.prod(shape) > MAX_ORDERED_SIZE:
        return np.nan
    draws = change_dist_size(variable, ORDER_NODES // int(np.prod(shape)), expand=True)
    seeds = {one: np.random.default_rng(0) for one in _generators([draws])}
    grid = np.sort(Interpreter([draws])(seeds)[0], axis=None)
    try:
        log_cdf = pm.logcdf(variable, grid.reshape(-1, *[1] * len(shape)))
    except NotImplementedError:
        return np.nan
    steps = np.diff(np.exp(Interpreter([log_cdf])({})[0]), axis=0, prepend=0, append=1)
    # Either the order or the transform before it may be a falling one.
    (kept,) = Interpreter([transform.backward(as_tensor(np.zeros(shape)), *variable.owner.inputs)])(
        {}
    )
    return _log_chance_of_rising(steps if kept.flat[0] < kept.flat[1] else steps[..., ::-1])


def _log_chance_of_rising(steps: Array) -> float:
    """Integrate each element's density, in cells along a first axis, over those before it."""
    below = np.ones(steps.shape[:-1])
    for own in np.moveaxis(steps, -1, 0):
        cells = below * own
        below = np.cumsum(cells, axis=0) - cells / 2
    return float(np.log(cells.sum(axis=0)).sum())


def _generators(outputs: list[Any]) -> list[Any]:
    return [one for one in ancestors(outputs) if isinstance(one.type, RandomType) and not one.owner]
