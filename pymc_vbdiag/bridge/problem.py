"""Everything that the later stages need from a model and its fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations

from pymc_vbdiag.bridge.cache import share_cache
from pymc_vbdiag.bridge.changes import (
    factored_terms,
    last_losses,
    loss_has_changed,
    require_equal_lengths,
)
from pymc_vbdiag.bridge.cost import default_budget
from pymc_vbdiag.bridge.data import fingerprint, has_mutable_data
from pymc_vbdiag.bridge.density import compile_target, read_layout, read_terms
from pymc_vbdiag.bridge.draws import find_draws, observes_other_data, read_draws
from pymc_vbdiag.bridge.fits import find_approximation, read_fit
from pymc_vbdiag.bridge.full_data import on_full_data
from pymc_vbdiag.bridge.graph import find_hints
from pymc_vbdiag.bridge.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.likelihood import Pointwise
from pymc_vbdiag.bridge.minibatch import read_batching
from pymc_vbdiag.bridge.priors import initial_point, is_normalised
from pymc_vbdiag.bridge.target import CompiledTarget
from pymc_vbdiag.bridge.variables import Variables
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.memory import require_room

# The corrected draws and the fit's, and the copies made while they are labelled.
DRAW_COPIES = 5
# Stands in for the fit where there is none to judge.
NO_FIT = object()


@dataclass(frozen=True)
class CompiledModel:
    """A model and its fit as a `Problem`, with the labels and the history that a report needs."""

    problem: Problem
    target: CompiledTarget
    description: Description
    provenance: Provenance
    default_budget: int
    log_likelihood: Callable[[Array], dict[str, Array]] | None = None


@np.errstate(all="ignore")
def compile_model(
    approx: Any,
    model: Any,
    *,
    var_names: list[str] | None = None,
    max_evals: int | None = None,
    draws: int = 0,
    compile_kwargs: Mapping[str, Any] | None = None,
    log_likelihood: bool = False,
    threads: Threads | None = None,
    is_final: bool = True,
) -> CompiledModel:
    """Check that a fit belongs to a model, and only then compile.

    Unless the data `is_final`, nothing is evaluated, and nothing relies on its number of rows.
    """
    compile_kwargs = compile_kwargs or {}
    approximation, samples = find_approximation(approx), find_draws(approx)
    if (has_fit := approx is not NO_FIT) and approximation is None and samples is None:
        raise _not_a_fit(approx, model)
    model = _choose_model(approximation, model) if has_fit else _model_to_fit(model)
    # PyMC consults whichever model is open, and the user may be inside another one.
    with pm.Model(model=None):
        layout, full = read_layout(model), on_full_data(model)
        share_cache(model, full)
        data = fingerprint(full)
        if not has_fit:
            fit, differs = Fit.normal(initial_point(model, layout), np.ones(layout.dim)), False
        elif approximation is None:
            fit = read_draws(approx, samples, full, layout)
            differs = observes_other_data(approx, find_observations(full))
        else:
            fit, fitted = read_fit(approximation, layout), approximation.model
            differs = fitted is not model and fingerprint(fitted) != fingerprint(model)
        # Off the mean, where a term of a fit that has not moved could vanish.
        probe = fit.mean + np.minimum(fit.sd, 0.1) * np.cos(np.arange(fit.dim))
        batching = read_batching(model, full, layout, probe)
        terms = read_terms(full, batching.weights)
        variables = Variables(full, layout, var_names, fit.mean, compile_kwargs, threads)
        pointwise = (
            Pointwise(full, layout, batching.weights, probe, compile_kwargs)
            if log_likelihood
            else None
        )
        size = (
            layout.dim + sum(variables.sizes.values()) + (pointwise.size // 2 if pointwise else 0)
        )
        require_room(
            DRAW_COPIES * draws * size,
            f"{draws:,} draws of {size:,} values",
            "Ask for fewer `draws`, or for smaller `var_names`.",
        )
        impossible = ImpossiblePoints(full, layout, terms)
        target = compile_target(
            full,
            layout,
            terms,
            impossible,
            max_evals,
            compile_kwargs,
            threads or Threads(),
            probe if is_final else None,
        )
        changed: bool | None = differs
        if is_final and has_mutable_data(model):
            require_equal_lengths(full, layout, target, probe)
            losses = (
                None
                if differs or approximation is None
                else last_losses(approx, approximation.model, layout, probe)
            )
            if not differs:
                changed = None if losses is None else loss_has_changed(losses, target, fit)
            if changed and full is model:
                batching.uncertain += factored_terms(model, layout, probe)
        description, hints = variables.describe(), find_hints(full, layout)
        problem = Problem(
            target,
            fit,
            hints,
            impossible,
            description.variables,
            variables.expand,
            bool(batching.uncertain),
            has_fit=has_fit,
            is_normalised=is_normalised(full),
        )
        return CompiledModel(
            problem,
            target,
            description,
            Provenance(data, changed, batching),
            default_budget(full, layout, [*terms.values()], probe) if is_final else 0,
            pointwise,
        )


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
    problem = compile_model(approx, model, compile_kwargs=compile_kwargs, is_final=False).problem
    return problem.target, problem.fit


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
    if not _is_model(model := _given_or_open(model)):
        raise TypeError(f"Expected a PyMC model, got {type(model).__name__}.")
    with pm.Model(model=None):
        return on_full_data(model)


def _not_a_fit(approx: Any, model: Any) -> TypeError:
    advice = "Fit the model first, approx = pm.fit(), or pass an ArviZ object with a posterior."
    if _is_model(approx):
        advice += " pymc_vbdiag.fit(model) needs no fit."
    if _is_model(approx) and (find_approximation(model) or find_draws(model)) is not None:
        advice = "The arguments are swapped: call check(approx, model)."
    return TypeError(f"Expected the result of pm.fit, got {type(approx).__name__}. {advice}")


def _choose_model(approximation: Any, model: Any) -> pm.Model:
    if model is None and approximation is not None:
        return approximation.model
    if (model := _given_or_open(model)) is None:
        raise TypeError("Expected a model beside the draws, got none. Call check(idata, model).")
    if not _is_model(model):
        raise TypeError(
            f"Expected `model` to be a PyMC model, got {type(model).__module__}."
            f"{type(model).__name__}. Leave it out to use the fit's own."
        )
    return model


def _model_to_fit(model: Any) -> pm.Model:
    if (model := _given_or_open(model)) is None:
        raise TypeError("Expected a model, got none. Call fit(model), or fit() inside the model.")
    if not _is_model(model):
        is_fit = find_approximation(model) is not None or find_draws(model) is not None
        advice = " To judge a fit, call check." if is_fit else ""
        raise TypeError(f"Expected `model` to be a PyMC model, got {type(model).__name__}.{advice}")
    return model


def _given_or_open(model: Any) -> Any:
    return pm.Model.get_context(error_if_none=False) if model is None else model


def _is_model(candidate: Any) -> bool:
    # A frozen model is not a pm.Model.
    return hasattr(candidate, "value_vars")
