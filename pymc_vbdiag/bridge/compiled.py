"""Compile a model: everything that the later stages need from it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.density.audit import Audit
from pymc_vbdiag.bridge.density.by_jit import JitDensity
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorGraphs
from pymc_vbdiag.bridge.density.choice import precision_of
from pymc_vbdiag.bridge.density.factory import TargetFactory
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.bridge.density.likelihood import Pointwise
from pymc_vbdiag.bridge.density.periods import Periods
from pymc_vbdiag.bridge.density.variables import Variables
from pymc_vbdiag.bridge.model.cache import forget, is_plain, share_cache
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.model.cost import default_budget
from pymc_vbdiag.bridge.model.data import fingerprint, has_mutable_data
from pymc_vbdiag.bridge.model.full_data import on_full_data
from pymc_vbdiag.bridge.model.hints import find_hints
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.model.minibatch import read_batching
from pymc_vbdiag.bridge.model.normalisers import log_masses
from pymc_vbdiag.bridge.model.prior_draws import PriorDraws
from pymc_vbdiag.bridge.model.priors import initial_point
from pymc_vbdiag.bridge.model.reading import read_layout, read_terms
from pymc_vbdiag.bridge.model.validation import (
    explain_impossible,
    has_gaps,
    require_unmasked,
    require_valid_indices,
)
from pymc_vbdiag.bridge.rows.streams import OpenStream
from pymc_vbdiag.bridge.rows.tall import Surrogates, count_rows, in_memory
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.description import Batching, Compilation, Description
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.memory import require_room
from pymc_vbdiag.core.problem import Observer, Problem
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.rows.sources import Source
from pymc_vbdiag.rows.tall import TallData

# The corrected draws and a fit's, and the copies made while they are labelled.
DRAW_COPIES = 5
# Graphs are tried at most this far from a start's mean, at which a term could vanish by symmetry.
TRIAL_OFFSET = 0.1
# A smaller budget is not spent on testing the data.
MIN_BUDGET_TO_VALIDATE = 500


class Subject(NamedTuple):
    """The user's model, the same on its full data, and the layout of their flat vector."""

    wrapper: Wrapper
    full: pm.Model
    layout: Layout

    @classmethod
    def of(cls, wrapper: Wrapper) -> "Subject":
        """Read a model, and raise if it is of a kind that cannot be checked."""
        layout, full = read_layout(wrapper.model), on_full_data(wrapper.model)
        share_cache(wrapper.model, full)
        return cls(wrapper, full, layout)

    @property
    def model(self) -> pm.Model:
        """The PyMC model, with any minibatches."""
        return self.wrapper.model

    def initial_point(self) -> Array:
        """Return the model's own, as a flat vector."""
        return initial_point(self.model, self.layout)


class Request(NamedTuple):
    """The options of `check` that say what to compile."""

    var_names: list[str] | None = None
    draws: int = 0
    pointwise: Sequence[str] = ()
    max_evals: int | None = None


@dataclass(frozen=True)
class Rows:
    """Allows a subsample to stand in for the rows of a `source`, or else for those in memory.

    `containers` are those that the source fills beside the model's own.
    """

    source: Source | None
    rng: np.random.Generator
    observer: Observer
    deadline: Deadline | None
    containers: Mapping[str, Any] = field(default_factory=dict)


class LogDensity(NamedTuple):
    """A model's terms, their compiled sum, and what is known of the data behind them.

    With streamed rows, the terms are those of a subsample.
    """

    terms: Mapping[str, Any]
    target: Target
    impossible: ImpossiblePoints
    batching: Batching
    fingerprint: str
    tall: TallData | None


@dataclass(frozen=True)
class CompiledModel:
    """A model as a `Problem`, with the labels that a report needs.

    `point` is where its graphs were tried. `audit` names whatever our compiler computes otherwise
    than PyTensor does at some points.
    """

    subject: Subject
    problem: Problem
    density: LogDensity
    point: Array
    description: Description
    compilation: Compilation
    default_budget: int
    audit: Callable[[Array], list[str]]
    pointwise: Mapping[str, Pointwise]


@np.errstate(all="ignore")
def compile_model(
    subject: Subject,
    start: Gaussian | None,
    request: Request,
    compiler: Compiler,
    stack: ExitStack,
    rows: Rows | None = None,
) -> CompiledModel:
    """Check a model's data near a `start`, or near its initial point, and compile it.

    The `stack` drops what no later check could use.
    """
    wrapper, full, layout = subject
    mean = subject.initial_point() if start is None else start.mean
    hints, point = find_hints(full, layout), _near(mean, start)
    periods = Periods(full, layout, hints.circular)
    stack.callback(forget, full, periods.centres)
    factory = TargetFactory(full, layout, point, compiler, periods)
    stream = rows and rows.source and OpenStream(factory, rows.source, rows.containers)
    batching = Batching() if stream else read_batching(subject.model, full, layout, point)
    streamed = list(stream.containers.values()) if stream else []
    variables = Variables(
        full, layout, request.var_names, mean, compiler, wrapper.presentation, streamed
    )
    pointwise = {
        group: Pointwise(group, full, layout, batching.weights, point, compiler)
        for group in request.pointwise
    }
    _require_room_for(request.draws, layout, variables, pointwise)
    if stream and rows:
        density = _of_stream(stream, rows, stack)
    else:
        density = _of_model(factory, batching, request.max_evals, rows, stack)
    _require_valid_data(subject, density, point)
    description = variables.describe(wrapper.library)
    problem = Problem(
        density.target,
        layout.dim,
        replace(hints, is_opaque=not is_plain(density.terms.values())),
        description.variables,
        variables.expand,
        initial_point=subject.initial_point,
        draw_prior=PriorDraws(full, layout),
        centre_periods=periods.centre,
    )
    compilation = Compilation(
        density.fingerprint,
        density.batching,
        log_masses(full) | dict.fromkeys(density.batching.weighted, np.nan),
        "jit" if isinstance(density.target.density, JitDensity) else "pytensor",
    )
    return CompiledModel(
        subject=subject,
        problem=problem,
        density=density,
        point=point,
        description=description,
        compilation=compilation,
        default_budget=default_budget(full, layout, [*density.terms.values()], point),
        audit=partial(_audit, factory, density, variables, pointwise),
        pointwise=pointwise,
    )


@np.errstate(all="ignore")
def live_target(subject: Subject, start: Gaussian, compile_kwargs: Mapping[str, Any]) -> Target:
    """Compile a log density that follows ``pm.set_data``, for users to keep."""
    (_, full, layout), point = subject, _near(start.mean, start)
    terms = read_terms(full, read_batching(subject.model, full, layout, point).weights)
    require_unmasked(terms)
    require_valid_indices(full, layout, terms, point)
    density = PyTensorGraphs(full, layout, [*terms.values()], [], compile_kwargs).density(None)
    density.precision = precision_of(full)
    return Target(density)


def _near(mean: Array, start: Gaussian | None) -> Array:
    width = TRIAL_OFFSET if start is None else np.minimum(start.sd, TRIAL_OFFSET)
    return mean + width * np.cos(np.arange(len(mean)))


def _require_room_for(
    draws: int, layout: Layout, variables: Variables, pointwise: Mapping[str, Pointwise]
) -> None:
    size = layout.dim + sum(variables.sizes.values())
    size += sum(one.size for one in pointwise.values()) // 2
    require_room(
        DRAW_COPIES * draws * size,
        f"{draws:,} draws of {size:,} values",
        "Ask for fewer `draws`, or for smaller `var_names`.",
    )


def _of_model(
    factory: TargetFactory,
    batching: Batching,
    max_evals: int | None,
    rows: Rows | None,
    stack: ExitStack,
) -> LogDensity:
    model, layout = factory.model, factory.layout
    terms = read_terms(model, batching.weights)
    require_unmasked(terms)
    impossible = ImpossiblePoints(model, layout, terms)
    target = factory.target(terms, impossible, max_evals)
    # Our own compiler has looked every index up.
    if not isinstance(target.density, JitDensity):
        require_valid_indices(model, layout, terms, factory.point)
    tall = None
    if rows is not None and (count := count_rows(model, layout.dim)):
        tall = in_memory(factory, count, batching.weights, target, rows.rng, stack)
    return LogDensity(terms, target, impossible, batching, fingerprint(model), tall)


def _of_stream(stream: OpenStream, rows: Rows, stack: ExitStack) -> LogDensity:
    read = stream.read(rows.rng, stack, rows.observer, rows.deadline)
    surrogates, tall = read.surrogates, read.data
    target = surrogates(tall.first)
    return LogDensity(
        surrogates.terms, target, surrogates.impossible, read.batching, read.fingerprint, tall
    )


def _require_valid_data(subject: Subject, density: LogDensity, point: Array) -> None:
    """Raise if values that PyMC never saw, or missing ones, make the log density impossible."""
    target = density.target
    may_be_invalid = has_mutable_data(subject.model) or has_gaps(density.terms)
    if may_be_invalid and target.remaining >= MIN_BUDGET_TO_VALIDATE:
        if not np.isfinite(target.at(point)[0]):
            explain_impossible(subject.full, subject.layout, density.terms, point)


def _audit(
    factory: TargetFactory,
    density: LogDensity,
    variables: Variables,
    pointwise: Mapping[str, Pointwise],
    points: Array,
) -> list[str]:
    target, terms = density.target, density.terms
    # A subsample's code is the quicker to test, and the full data's has been held against that.
    if density.tall and isinstance(surrogates := density.tall.surrogate, Surrogates):
        if surrogates.latest is not None:
            target, terms = surrogates.latest, surrogates.terms
    audit = Audit(factory.model, factory.layout, points)
    if isinstance(target.density, JitDensity):
        if not audit.density_agrees(target.density.kernels, factory.shares(terms)):
            return ["the log density"]
    return variables.wrong_by(audit) + [
        k for one in pointwise.values() for k in one.wrong_by(audit)
    ]
