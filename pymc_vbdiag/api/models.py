"""A model in two other forms: as a function of one flat vector, and on its full data."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_vbdiag.bridge.compiled import Subject, live_target
from pymc_vbdiag.bridge.fits.approximations import NotFinite
from pymc_vbdiag.bridge.fits.given import choose_model, read_given
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.wrappers.choice import given_or_open, wrap
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.target import Target


def flatten(
    approx: Any, model: pm.Model | None = None, *, compile_kwargs: Mapping[str, Any] | None = None
) -> tuple[Target, Fit]:
    """Turn a PyMC fit into the arguments of the functions in `pymc_vbdiag.methods`.

    Parameters
    ----------
    approx : pymc.Approximation, InferenceData or DataTree
        What ``pm.fit`` returned, or any other fit that `check` takes.
    model : pymc.Model, optional
        By default the fit's own.
    compile_kwargs : dict, optional
        Passed to PyTensor when the log density is compiled.

    Returns
    -------
    target : Target
        The compiled log posterior of the unconstrained variables, flattened in the order of
        ``model.value_vars``.
    fit : Fit
        The approximation on the same vector.
    """
    wrapper = choose_model(approx, model)
    with pm.Model(model=None):
        given = read_given(approx, subject := Subject.of(wrapper))
        if given.fit is None:
            raise NotFinite(given.lost)
        given.require_rows_in_model(may_guess=True)
        return live_target(subject, given.fit.moments, compile_kwargs or {}), given.fit


def full_data_model(model: pm.Model | None = None) -> pm.Model:
    """Return a model with its full data in place of its minibatches.

    Use it for whatever follows a minibatch fit and needs every row: predictive sampling,
    ``pm.compute_log_likelihood``, or NUTS.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the open one. It is left as it is.

    Returns
    -------
    pymc.Model
        A copy without ``total_size`` or initial values, and with data containers of its own. A
        model that has no minibatches is returned itself. Factors written by hand are kept.

    Examples
    --------
    .. code-block:: python

        pm.sample_posterior_predictive(result, model=pm_vbdiag.full_data_model(model))
    """
    model = wrap(given_or_open(model)).model
    with pm.Model(model=None):
        return on_full_data(model)
