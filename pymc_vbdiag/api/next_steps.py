"""Carry a correction back into PyMC: as a better approximation, or as a start for ADVI or NUTS."""

from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from pymc_vbdiag.api import options
from pymc_vbdiag.bridge.fits.warm_start import (
    make_empirical,
    make_fit_kwargs,
    make_full_rank,
    make_sample_kwargs,
    match_layout,
    require_all_rows,
    values_at,
)
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.wrappers.choice import wrap
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.core.arrays import Seed
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.description import INTERNAL, Family
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.core.names import require_known, shortlist
from pymc_vbdiag.core.numbers import as_count
from pymc_vbdiag.core.pace import Course
from pymc_vbdiag.result.schema import STATISTIC_DIM
from pymc_vbdiag.result.selection import read_group

# A Gaussian is held against the posterior on this many of its draws.
GAUSSIAN_DRAWS = 4000
# Their means may be off by this many sds,
MAX_SHIFT = 0.15
# and their sds by this share.
MAX_STRETCH = 0.1
MASS_MATRICES = ("auto", "dense", "diagonal")
# A mode with less of the mass than this would have no draw among a thousand.
NEGLIGIBLE_MASS = 1e-3


def corrected_approx(result: Any, model: Any, *, random_seed: Seed = None) -> Any:
    """Make a PyMC approximation whose draws have the corrected means and standard deviations.

    It is full-rank if a normal in unconstrained space gives those to every variable. For a skewed
    posterior, a funnel or several modes none does, and it is then made of the corrected draws.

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
    pymc.FullRank or pymc.Empirical
        Draw with ``.sample()``. A full-rank one can go on fitting, with
        ``pm.variational.KLqp(approx).fit()``.

    Raises
    ------
    ValueError
        If the model's variables are not the result's, if a free variable is not reliable or was
        left out, or if bambi converts the model's intercept.

    See Also
    --------
    nuts_kwargs : Start NUTS from the correction.

    Examples
    --------
    .. code-block:: python

        better = pm_vbdiag.corrected_approx(result, model)
        idata = better.sample(2000)
    """
    diagnostics, rng = read_group(result, "diagnostics"), options.as_generator(random_seed)
    wrapper = _wrapped(model, "corrected_approx")
    model, seed = wrapper.model, int(rng.integers(2**30))
    layout = match_layout(model, diagnostics["param"].values.astype(str).tolist())
    statistics, stand_ins = read_group(result, "statistics"), wrapper.presentation.stand_ins
    names = [stand_ins.get(one.name, one.name) for one in model.free_RVs]
    rows = {name: statistics[name] for name in names if name in statistics}
    reliable = [name for name, own in rows.items() if own.sel({STATISTIC_DIM: "reliable"}).all()]
    if unsettled := [name for name in names if name not in reliable]:
        raise ValueError(
            f"Expected a result that is reliable for every free variable, got one that is not for "
            f"{shortlist(unsettled)}. Check again without var_names or with a larger max_evals, "
            "or sample with nuts_kwargs."
        )
    # One normal can have the moments of several modes, but would fill the valleys between them.
    gaussian = None if _has_several_modes(result) else _factorise(diagnostics)
    if gaussian is not None and _reproduces(gaussian, statistics, model, layout):
        return make_full_rank(model, layout, gaussian, seed)
    return make_empirical(model, layout, wrapper.to_model(read_group(result, "posterior")), seed)


def _has_several_modes(result: Any) -> bool:
    modes = get_group(result, "modes")
    return modes is not None and int((modes["mass"] > NEGLIGIBLE_MASS).sum()) > 1


def _reproduces(gaussian: Gaussian, statistics: xr.Dataset, model: Any, layout: Layout) -> bool:
    """Return whether a Gaussian's draws give each of a model's variables its corrected moments."""
    points = gaussian.draw(GAUSSIAN_DRAWS, np.random.default_rng(0))
    known = {one.name for one in (*model.free_RVs, *model.deterministics)}
    for name, values in values_at(model, layout, sorted(known & set(statistics)), points):
        # A library may report the dims in another order.
        dims = [
            dim for dim in model.named_vars_to_dims.get(name, ()) if dim in statistics[name].dims
        ]
        own = statistics[name].sel({STATISTIC_DIM: ["mean", "sd"]})
        mean, sd = own.transpose(..., *dims).values if len(dims) == own.ndim - 1 else own.values
        is_near = np.abs(values.mean(axis=0) - mean) <= MAX_SHIFT * sd
        is_as_wide = np.abs(values.std(axis=0) - sd) <= MAX_STRETCH * sd
        if not (is_near & is_as_wide | (sd == 0)).all():
            return False
    return True


def fit_kwargs(
    result: Any,
    model: Any,
    *,
    method: Literal["advi", "fullrank_advi"] = "advi",
    mode: int | None = None,
    random_seed: Seed = None,
) -> dict[str, Any]:
    """Make arguments for ``pm.fit`` that start ADVI from the correction.

    Each mean gets a learning rate that suits its scale. So this serves a posterior that is too far
    from the model's initial point, or too unevenly scaled, for any one rate.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    model : pymc.Model or bambi.Model
        The model that was checked. Any minibatches are kept.
    method : {"advi", "fullrank_advi"}
        The family to fit.
    mode : int, optional
        Which of the result's ``modes`` to start in; by default the heaviest.
    random_seed : int or Generator, optional
        Seeds the fit, which then ignores the seed of ``pm.fit``.

    Returns
    -------
    dict
        ``method``, an inference object, and ``obj_optimizer``.

    Raises
    ------
    ValueError
        If the model's variables are not the result's, or the result has no such mode.

    See Also
    --------
    corrected_approx : The correction itself as a PyMC approximation.

    Examples
    --------
    .. code-block:: python

        approx = pm.fit(**pm_vbdiag.fit_kwargs(result, model), model=model)
    """
    require_known("method", [method], get_args(Family))
    diagnostics, seed = read_group(result, "diagnostics"), options.as_generator(random_seed)
    model = wrap(model, "Pass the model that was checked.").model
    layout = match_layout(model, diagnostics["param"].values.astype(str).tolist())
    gaussian = _in_mode(result, mode)
    _require_finite(gaussian, "pm.fit")
    is_full_rank = method == "fullrank_advi"
    course = Course(gaussian.mean, gaussian.sd, gaussian.conditional_sd, is_full_rank=is_full_rank)
    if not is_full_rank:
        gaussian = Gaussian(gaussian.mean, gaussian.conditional_sd)
    return make_fit_kwargs(model, layout, gaussian, course, int(seed.integers(2**30)))


def _in_mode(result: Any, mode: int | None) -> Gaussian:
    """Return the moments of one mode; with correlations if it is the only one that has mass."""
    diagnostics, modes = read_group(result, "diagnostics"), get_group(result, "modes")
    masses = np.ones(1) if modes is None else modes["mass"].values
    if mode is None:
        mode = int(np.argmax(masses))
    elif (mode := as_count("mode", mode, 0)) >= len(masses):
        raise ValueError(f"Expected `mode` to be below {len(masses)}, got {mode}.")
    if modes is not None and np.delete(modes["mcse_mass"].notnull().values, mode).any():
        return Gaussian(modes["mean"].values[mode], modes["sd"].values[mode])
    return _factorise(diagnostics) or Gaussian(diagnostics["mean"].values, diagnostics["sd"].values)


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
    labels, model = (
        diagnostics["param"].values.astype(str).tolist(),
        _wrapped(model, "nuts_kwargs").model,
    )
    layout = match_layout(model, labels)
    require_all_rows(model, diagnostics.attrs.get("rows", 0))
    gaussian = Gaussian(diagnostics["mean"].values, diagnostics["sd"].values)
    _require_finite(gaussian, "pm.sample")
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


def _require_finite(gaussian: Gaussian, call: str) -> None:
    if not (np.isfinite([gaussian.mean, gaussian.sd]).all() and gaussian.sd.all()):
        raise ValueError(
            "Expected a correction with finite means and positive scales, got one without. "
            f"Read the result's verdict, and call {call} without a warm start."
        )


def _wrapped(model: Any, caller: str) -> Wrapper:
    wrapper = wrap(model, "Pass the PyMC model that was checked.")
    wrapper.require_plain_draws(caller)
    return wrapper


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
