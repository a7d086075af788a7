"""Read an ArviZ object of draws as a flat fit: Pathfinder's, Laplace's, DADVI's or any other."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace

from pymc_vbdiag.bridge.fits.approximations import Part, join_parts, particle_moments
from pymc_vbdiag.bridge.fits.groups import in_model_order, new_groups
from pymc_vbdiag.bridge.fits.pairing import Snapshot
from pymc_vbdiag.bridge.model.compiling import INTERPRETED, as_tensor, compile_function
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.names import shortlist

SAMPLE_DIMS = ("chain", "draw")
# A stored Gaussian is believed if the draws' moments lie within this many standard errors of it.
AGREEMENT = 6.0


def find_draws(fit: Any) -> xr.Dataset | None:
    """Return the posterior draws of an ArviZ object, or None if it has none."""
    if isinstance(fit, xr.Dataset):
        return fit
    draws = get_group(fit, "posterior")
    if draws is None and isinstance(fit, xr.DataTree) and fit.data_vars:
        return fit.to_dataset()
    return draws


def read_draws(
    container: Any, draws: xr.Dataset, model: pm.Model, layout: Layout
) -> tuple[Fit, Array]:
    """Return the Gaussian that pymc-extras stored beside the draws, or else the draws.

    Also return which coordinates belong to groups that the draws lack. Those are mere filler.
    """
    is_new = new_groups(draws.indexes, model, layout, in_place=False)
    points = flat_points(draws, model, layout)
    points[:, is_new] = np.nan_to_num(points[:, is_new], posinf=0, neginf=0)
    whole = Part(np.arange(layout.dim), particle_moments(points, layout.dim), points)
    empirical = join_parts([whole], layout)
    gaussian = _stored_gaussian(container, layout)
    if gaussian is not None and _describes(gaussian, points):
        return Fit.from_gaussian(gaussian), is_new
    return empirical, is_new


def flat_points(draws: xr.Dataset, model: pm.Model, layout: Layout) -> Array:
    """Return draws of the free variables as unconstrained points."""
    return _unconstrain(model, layout, _read_columns(in_model_order(draws, model), model))


def read_snapshot(container: Any) -> Snapshot:
    """Return the data that is stored with the draws."""
    groups = (get_group(container, name) or {} for name in ("constant_data", "observed_data"))
    return Snapshot(*({str(k): one.values for k, one in group.items()} for group in groups))


def _read_columns(draws: xr.Dataset, model: pm.Model) -> list[Array]:
    """Return each free variable's draws, with one leading axis and then the model's axes."""
    if missing := [variable.name for variable in model.free_RVs if variable.name not in draws]:
        raise ValueError(
            f"Expected draws of every free variable, got none of {shortlist(missing)}. Pass the "
            "model that was fitted, and keep all its variables in the posterior."
        )
    leading = [dim for dim in SAMPLE_DIMS if dim in draws.dims] or ["sample"]
    columns = []
    for variable in model.free_RVs:
        array = draws[variable.name]
        if not set(leading) <= set(array.dims) or not array.size:
            raise ValueError(
                f"Expected draws along the dims chain and draw, got {variable.name} with the sizes "
                f"{dict(array.sizes)}. Build the object with arviz.from_dict."
            )
        dims = [dim for dim in model.named_vars_to_dims.get(variable.name, ()) if dim in array.dims]
        order = dims if len(set(dims)) == array.ndim - len(leading) else [...]
        values = array.transpose(*leading, *order).values
        columns.append(values.reshape(-1, *values.shape[len(leading) :]))
    return columns


def _unconstrain(model: pm.Model, layout: Layout, columns: list[Array]) -> Array:
    """Apply each variable's transform, whose bounds may depend on the other variables."""
    inputs = {variable: variable.type() for variable in model.free_RVs}
    points = np.empty((len(columns[0]), layout.dim))
    for variable, column in zip(model.free_RVs, columns, strict=True):
        name, transform = model.rvs_to_values[variable].name, model.rvs_to_transforms[variable]
        try:
            if transform is not None:
                forward = transform.forward(inputs[variable], *variable.owner.inputs)
                function: Any = compile_function(
                    list(inputs.values()),
                    [clone_replace(as_tensor(forward), inputs)],
                    mode=INTERPRETED,
                    allow_input_downcast=True,
                )
                column = np.array([function(*row)[0] for row in zip(*columns, strict=True)])
            matches = column.shape[1:] == layout.shapes[name]
        except (TypeError, ValueError):
            matches = False
        if not matches:
            shapes = {v.name: c.shape[1:] for v, c in zip(model.free_RVs, columns, strict=True)}
            raise ValueError(
                f"Expected draws that suit the model's variables {layout.shapes}, got {shapes}. "
                "Pass the model that was fitted, with the data that it had."
            )
        if getattr(transform, "name", None) == "circular":
            column = _unwrapped(column)
        points[:, layout.slices[name]] = column.reshape(len(column), -1)
    return points


def _unwrapped(angles: Array) -> Array:
    """Move draws by whole turns to the period around their circular mean."""
    centre = np.angle(np.exp(1j * angles).mean(axis=0))
    return centre + (angles - centre + np.pi) % (2 * np.pi) - np.pi


def _stored_gaussian(container: Any, layout: Layout) -> Gaussian | None:
    """Read the result of ``fit_laplace`` or ``fit_dadvi``."""
    laplace, optimum = get_group(container, "fit"), get_group(container, "optimizer_result")
    if laplace is not None and {"mean_vector", "covariance_matrix"} <= set(laplace.data_vars):
        mean = laplace["mean_vector"]
        if (order := _order(mean[mean.dims[0]].values, layout)) is None:
            return None
        try:
            factor = np.linalg.cholesky(laplace["covariance_matrix"].values[np.ix_(order, order)])
        except np.linalg.LinAlgError:
            return None
        return Gaussian(mean.values[order].astype(float), factor.astype(float))
    if optimum is not None and "x" in optimum and optimum["x"].shape == (2 * layout.dim,):
        both = optimum["x"]
        if (order := _order(both[both.dims[0]].values[: layout.dim], layout)) is not None:
            centre, log_sd = both.values.astype(float).reshape(2, -1)[:, order]
            return Gaussian(centre, np.exp(log_sd))
    return None


def _order(labels: Array, layout: Layout) -> Array | None:
    """Return where the layout's coordinates are among labels such as ``beta[age]``."""
    texts = np.asarray(labels, dtype=str)
    parts = [(texts == name) | np.char.startswith(texts, f"{name}[") for name in layout.shapes]
    order = np.concatenate([np.flatnonzero(part) for part in parts])
    return order if len(set(order)) == len(order) == len(texts) == layout.dim else None


def _describes(gaussian: Gaussian, points: Array) -> bool:
    z = (points - gaussian.mean) / gaussian.sd
    errors = np.r_[z.mean(axis=0), ((z**2).mean(axis=0) - 1) / 2**0.5]
    return bool(np.abs(errors).max() < AGREEMENT / len(points) ** 0.5)
