"""Carry a correction back into PyMC: as a better approximation, or as a start for NUTS."""

import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr

from pymc_vbdiag import options
from pymc_vbdiag.bridge.warm_start import (
    make_full_rank,
    make_sample_kwargs,
    match_layout,
    require_all_rows,
)
from pymc_vbdiag.bridge.wrappers.choice import wrap
from pymc_vbdiag.core.arrays import Seed
from pymc_vbdiag.core.description import INTERNAL
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.names import require_known, shortlist
from pymc_vbdiag.result.selection import read_group

MASS_MATRICES = ("auto", "dense", "diagonal")


def corrected_approx(result: Any, model: Any, *, random_seed: Seed = None) -> Any:
    """Make a PyMC full-rank approximation with the corrected mean and covariance.

    It is normal in unconstrained space, so it lacks any skew or funnel that the corrected draws
    in ``result["posterior"]`` have.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    model : pymc.Model
        The model that was checked.
    random_seed : int or Generator, optional
        Seeds the approximation, for further fitting.

    Returns
    -------
    pymc.FullRank
        Draw with ``.sample()``, or go on fitting with ``pm.variational.KLqp(approx).fit()``.

    Raises
    ------
    ValueError
        If the model's variables are not the result's, or the result has no usable covariance, as
        with more than 2,000 parameters.

    Warns
    -----
    UserWarning
        If the correction is not reliable for every parameter.

    See Also
    --------
    nuts_kwargs : Start NUTS from the correction.

    Examples
    --------
    .. code-block:: python

        better = pm_vbdiag.corrected_approx(result, model)
        idata = better.sample(2000)
    """
    diagnostics = read_group(result, "diagnostics")
    seed = int(options.as_generator(random_seed).integers(2**30))
    labels, model = diagnostics["param"].values.astype(str), _pymc_model(model)
    layout = match_layout(model, labels.tolist())
    gaussian = _dense(diagnostics, 'Use the draws in result["posterior"], or nuts_kwargs.')
    if unreliable := labels[~diagnostics["reliable"].values].tolist():
        warnings.warn(
            f"The correction is not reliable for {shortlist(unreliable)}, so neither is this "
            "approximation. Check again with a larger max_evals, or sample with nuts_kwargs.",
            stacklevel=2,
        )
    return make_full_rank(model, layout, gaussian, seed)


def nuts_kwargs(
    result: Any,
    model: Any,
    *,
    mass_matrix: Literal["auto", "dense", "diagonal"] = "auto",
    **step_kwargs: Any,
) -> dict[str, Any]:
    """Make arguments for ``pm.sample`` that start NUTS from the correction.

    Each chain starts at a corrected draw, picked by the seed of ``pm.sample``. The numbers of
    chains, draws and tuning steps stay yours to choose.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    model : pymc.Model
        The model that was checked. If it has minibatches, a copy on the full data is sampled.
    mass_matrix : {"auto", "dense", "diagonal"}
        ``"dense"`` fixes the inverse mass matrix at the corrected covariance, so that only the
        step size needs tuning. ``"diagonal"`` starts from the corrected variances and goes on
        adapting. ``"auto"`` is dense if the result has a covariance and is reliable throughout.
    **step_kwargs
        Passed to ``pm.NUTS``, such as ``target_accept`` and ``max_treedepth``.

    Returns
    -------
    dict
        ``model``, ``step`` and ``initvals``. The step is PyMC's own NUTS: other samplers, nutpie
        among them, take no mass matrix.

    Raises
    ------
    ValueError
        If the model's variables are not the result's, or ``"dense"`` is asked of a result with no
        usable covariance.

    See Also
    --------
    corrected_approx : The correction as a PyMC approximation.

    Examples
    --------
    .. code-block:: python

        idata = pm.sample(tune=200, **pm_vbdiag.nuts_kwargs(result, model))
    """
    require_known("mass_matrix", [mass_matrix], MASS_MATRICES)
    diagnostics, posterior = read_group(result, "diagnostics"), read_group(result, "posterior")
    labels, model = diagnostics["param"].values.astype(str).tolist(), _pymc_model(model)
    layout = match_layout(model, labels)
    require_all_rows(model, diagnostics.attrs.get("rows", 0))
    gaussian = Gaussian(diagnostics["mean"].values, diagnostics["sd"].values)
    if not (np.isfinite([gaussian.mean, gaussian.sd]).all() and gaussian.sd.all()):
        raise ValueError(
            "Expected a correction with finite means and positive scales, got one without. "
            "Read the result's verdict, and call pm.sample without a warm start."
        )
    if mass_matrix == "dense":
        gaussian = _dense(diagnostics, 'Use mass_matrix="diagonal".')
    elif mass_matrix == "auto" and diagnostics["reliable"].all():
        gaussian = _factorise(diagnostics) or gaussian
    draws = {
        str(name): values.values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
        for name, values in posterior.data_vars.items()
    }
    if any(INTERNAL in label for label in labels):
        # These are a library's draws, and not those of its PyMC model.
        draws = {}
    return make_sample_kwargs(model, layout, gaussian, draws, step_kwargs)


def _pymc_model(model: Any) -> Any:
    return wrap(model, "Pass the PyMC model that was checked.").model


def _factorise(diagnostics: xr.Dataset) -> Gaussian | None:
    """Return the corrected Gaussian, or None without a positive definite covariance."""
    if "cov" not in diagnostics or not np.isfinite(diagnostics["cov"].values).all():
        return None
    try:
        return Gaussian(diagnostics["mean"].values, np.linalg.cholesky(diagnostics["cov"].values))
    except np.linalg.LinAlgError:
        return None


def _dense(diagnostics: xr.Dataset, advice: str) -> Gaussian:
    """Return the corrected Gaussian, or say why there is none."""
    if "cov" not in diagnostics:
        raise ValueError(
            f"Expected a result with a covariance, got one of {diagnostics.sizes['param']:,} "
            f"parameters without: none is kept above {MAX_DENSE_DIM:,}. {advice}"
        )
    if (gaussian := _factorise(diagnostics)) is None:
        raise ValueError(
            "Expected a positive definite covariance, got one that is not, as happens when it "
            f"rests on too few draws. {advice}"
        )
    return gaussian
