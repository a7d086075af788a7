"""Everything that the later stages need from a model and its fit."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.density.audit import Audit
from pymc_vbdiag.bridge.density.choice import compile_target, read_layout, read_terms
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.density.likelihood import Pointwise
from pymc_vbdiag.bridge.density.variables import Variables
from pymc_vbdiag.bridge.fits.approximations import NotFinite
from pymc_vbdiag.bridge.fits.breakdown import FIRST_SD
from pymc_vbdiag.bridge.fits.given import GivenFit, choose_model, read_given
from pymc_vbdiag.bridge.fits.provenance import Density, investigate
from pymc_vbdiag.bridge.model.cache import share_cache
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.model.cost import default_budget
from pymc_vbdiag.bridge.model.data import fingerprint
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.hints import find_hints
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.minibatch import read_batching
from pymc_vbdiag.bridge.model.priors import initial_point, unnormalised_terms
from pymc_vbdiag.bridge.model.validation import (
    require_unmasked,
    require_valid_indices,
)
from pymc_vbdiag.bridge.rows.streams import OpenStream
from pymc_vbdiag.bridge.rows.tall import Setting, Surrogates, count_rows, in_memory
from pymc_vbdiag.bridge.target import CompiledTarget, NativeTarget
from pymc_vbdiag.bridge.wrappers.choice import given_or_open, wrap
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.description import Batching, Description, Origin, Provenance
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.memory import require_room
from pymc_vbdiag.core.problem import Observer, Problem
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.rows.sources import Source
from pymc_vbdiag.rows.tall import TallData

# The corrected draws and the fit's, and the copies made while they are labelled.
DRAW_COPIES = 5


@dataclass(frozen=True)
class CompiledModel:
    """A model and its fit as a `Problem`, with the labels and the history that a report needs.

    With streamed rows, the `target` is that of an even subsample. `audit` names whatever our
    compiler computes otherwise than PyTensor does at some points.
    """

    problem: Problem
    target: CompiledTarget
    description: Description
    provenance: Provenance
    default_budget: int
    wrapper: Wrapper
    audit: Callable[[Array], list[str]]
    log_likelihood: Callable[[Array], dict[str, Array]] | None = None
    tall: TallData | None = None


@dataclass(frozen=True)
class Rows:
    """Allows a subsample to stand in for the rows of a `source`, or else for those in memory."""

    source: Source | None
    rng: np.random.Generator
    stack: ExitStack
    observer: Observer
    deadline: Deadline | None


@np.errstate(all="ignore")
def compile_model(
    approx: Any,
    model: Any,
    *,
    var_names: list[str] | None = None,
    max_evals: int | None = None,
    draws: int = 0,
    compiler: Compiler | None = None,
    log_likelihood: bool = False,
    rows: Rows | None = None,
    is_final: bool = True,
) -> CompiledModel:
    """Check that a fit belongs to a model, and only then compile.

    Unless the data `is_final`, nothing is evaluated, and nothing relies on its number of rows.
    """
    model = (wrapper := choose_model(approx, model)).model
    if is_final:
        wrapper.require_presentable()
    # PyMC consults whichever model is open, and the user may be inside another one.
    with pm.Model(model=None):
        layout, full = read_layout(model), on_full_data(model)
        share_cache(model, full)
        given = read_given(approx, wrapper, full, layout)
        source = rows and rows.source
        _require_usable(given, is_final=is_final, has_source=source is not None)
        fit = given.fit or Fit.normal(initial_point(model, layout), np.full(layout.dim, FIRST_SD))
        # Off the mean, where a term of a fit that has not moved could vanish.
        probe = fit.mean + np.minimum(fit.sd, 0.1) * np.cos(np.arange(fit.dim))
        setting = Setting(full, layout, probe, compiler or Compiler())
        stream = source and OpenStream(setting, source, given)
        batching = Batching() if stream else read_batching(model, full, layout, probe)
        variables = Variables(
            full,
            layout,
            var_names,
            fit.mean,
            setting.compiler,
            wrapper.presentation,
            list(stream.containers.values()) if stream else (),
        )
        pointwise = None
        if log_likelihood:
            pointwise = Pointwise(full, layout, batching.weights, probe, setting.compiler)
        _require_room_for(draws, layout, variables, pointwise)
        if stream and rows:
            density = _of_stream(stream, rows)
        else:
            density = _of_model(setting, batching, max_evals, rows, is_final=is_final)
        provenance = Provenance(density.fingerprint, "none", density.batching, Origin(given.kind))
        if is_final:
            provenance = investigate(approx, given, fit, model, setting, density)
        description = variables.describe(wrapper.library)
        problem = Problem(
            density.target,
            fit,
            find_hints(full, layout),
            density.impossible,
            description.variables,
            variables.expand,
            provenance.batching.is_misweighted,
            has_fit=given.fit is not None,
            unnormalised=[*unnormalised_terms(full), *provenance.batching.weighted],
            initial_point=partial(initial_point, model, layout),
            unfitted=given.unfitted,
        )
        return CompiledModel(
            problem,
            density.target,
            description,
            provenance,
            default_budget(full, layout, [*density.terms.values()], probe) if is_final else 0,
            wrapper,
            partial(_audit, setting, density, variables, pointwise),
            pointwise,
            density.tall,
        )


def _audit(
    setting: Setting,
    density: Density,
    variables: Variables,
    pointwise: Pointwise | None,
    points: Array,
) -> list[str]:
    target, terms = density.target, density.terms
    # A subsample's code is the quicker to test, and the full data's has been held against that.
    if density.tall and isinstance(surrogates := density.tall.surrogate, Surrogates):
        if surrogates.latest is not None:
            target, terms = surrogates.latest, surrogates.terms
    with pm.Model(model=None):
        audit = Audit(setting.model, setting.layout, points)
        if isinstance(target, NativeTarget):
            if not audit.density_agrees(target.kernels, list(terms.values())):
                return ["the log density"]
        return variables.wrong_by(audit) + (pointwise.wrong_by(audit) if pointwise else [])


def _require_usable(given: GivenFit, *, is_final: bool, has_source: bool) -> None:
    if given.lost and not is_final:
        raise NotFinite(given.lost)
    if given.hides_stream and is_final and not has_source:
        raise ValueError(
            "Expected the Trainer itself, or all the rows as `data=`, got a Trainer's draws, which "
            "do not say whether the model's containers hold all rows or only the last batch. Call "
            "check(trainer, model), or check(draws, model, data=batches)."
        )
    if given.was_streamed and not has_source:
        raise ValueError(
            "Expected all the rows as `data=`, since this fit saw them in batches, got a model "
            "that holds only one batch. Call check(fit, model, data=batches), with batches that "
            "yield every row once."
        )


def _require_room_for(
    draws: int, layout: Layout, variables: Variables, pointwise: Pointwise | None
) -> None:
    size = layout.dim + sum(variables.sizes.values()) + (pointwise.size // 2 if pointwise else 0)
    require_room(
        DRAW_COPIES * draws * size,
        f"{draws:,} draws of {size:,} values",
        "Ask for fewer `draws`, or for smaller `var_names`.",
    )


def _of_model(
    setting: Setting,
    batching: Batching,
    max_evals: int | None,
    rows: Rows | None,
    *,
    is_final: bool,
) -> Density:
    model, layout = setting.model, setting.layout
    terms = read_terms(model, batching.weights)
    require_unmasked(terms)
    impossible, point = ImpossiblePoints(model, layout, terms), setting.point if is_final else None
    target = compile_target(model, layout, terms, impossible, max_evals, setting.compiler, point)
    # Our own compiler has looked every index up.
    if not isinstance(target, NativeTarget):
        require_valid_indices(model, layout, terms, setting.point)
    tall = None
    if rows is not None and (count := count_rows(model, layout.dim)):
        tall = in_memory(setting, count, batching.weights, target, rows.rng, rows.stack)
    return Density(terms, target, impossible, batching, fingerprint(model), tall)


def _of_stream(stream: OpenStream, rows: Rows) -> Density:
    read = stream.read(rows.rng, rows.stack, rows.observer, rows.deadline)
    surrogates, tall = read.surrogates, read.data
    target = surrogates(tall.first)
    return Density(
        surrogates.terms, target, surrogates.impossible, read.batching, read.fingerprint, tall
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
    compiler = Compiler(uses_jit=False, options=compile_kwargs or {})
    problem = compile_model(approx, model, compiler=compiler, is_final=False).problem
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
    model = wrap(given_or_open(model)).model
    with pm.Model(model=None):
        return on_full_data(model)
