"""Tell what kind of fit the user gave, find its model, and read it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_vbdiag.bridge.compiled import Subject
from pymc_vbdiag.bridge.fits import trainer
from pymc_vbdiag.bridge.fits.approximations import (
    NotFinite,
    family_of,
    find_approximation,
    read_fit,
)
from pymc_vbdiag.bridge.fits.draws import find_draws, read_draws, read_snapshot
from pymc_vbdiag.bridge.fits.groups import new_groups
from pymc_vbdiag.bridge.fits.pairing import Snapshot
from pymc_vbdiag.bridge.model.data import can_stream, largest_length
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.bridge.wrappers.choice import given_or_open, is_model, wrap
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.description import Family, FitKind, Library
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.silence import silenced

# The results of pymc-extras' functions have one of these groups.
FIT_GROUPS = ("fit", "pathfinder")
# PyMC's own draws have both of these groups, and a Trainer's only the first.
MARKS = ("observed_data", "sample_stats")


@dataclass(frozen=True)
class GivenFit:
    """A fit on the flat vector, with what it tells of its own making.

    Attributes
    ----------
    fit : Fit or None
        None if the value variables that are `lost` hold NaN.
    model : pymc.Model, optional
        The one that it was fitted to.
    is_finished : bool
        False for an inference object that an error may have stopped.
    losses : array
        Those of its steps; they `are_per_batch` if PyMC scaled them down to one batch.
    beta : float, optional
        The weight that its objective gave the prior and the entropy.
    snapshot : Snapshot, optional
        The data that it has stored.
    unfitted : array
        The coordinates of groups that it has not seen.
    was_streamed : bool
        Whether it is known to have seen its rows in batches that the model no longer holds.
    may_have_streamed : bool
        Whether only its width can tell.
    hides_stream : bool
        Whether not even that can, as with a Trainer's draws, which its steps make too wide.
    containers, scaled
        Any containers that it made for batches, and the terms that it scaled up itself.
    family : str, optional
        That of a Gaussian approximation of PyMC's.
    """

    kind: FitKind
    fit: Fit | None = None
    lost: list[str] = field(default_factory=list)
    model: pm.Model | None = None
    steps: int = 0
    is_finished: bool = True
    losses: Array = field(default_factory=lambda: np.empty(0))
    are_per_batch: bool = False
    beta: float | None = None
    snapshot: Snapshot | None = None
    unfitted: Array = field(default_factory=no_indices)
    was_streamed: bool = False
    may_have_streamed: bool = False
    hides_stream: bool = False
    containers: dict[str, Any] = field(default_factory=dict)
    scaled: list[str] = field(default_factory=list)
    family: Family | None = None

    def require_rows_in_model(self, *, may_guess: bool = False) -> None:
        """Raise if the model holds only a batch of its rows or, unless one `may_guess`, may do."""
        if self.hides_stream and not may_guess:
            raise ValueError(
                "Expected the Trainer itself, or all the rows as `data=`, got a Trainer's draws, "
                "which do not say whether the model's containers hold all rows or only the last "
                "batch. Call check(trainer, model), or check(draws, model, data=batches)."
            )
        if self.was_streamed:
            raise ValueError(
                "Expected all the rows as `data=`, since this fit saw them in batches, got a model "
                "that holds only one batch. Call check(fit, model, data=batches), with batches "
                "that yield every row once."
            )


def choose_model(approx: Any, model: Any) -> Wrapper:
    """Return the model to check a fit on, or raise if either is not what it should be."""
    if not is_fit(approx):
        raise _not_a_fit(approx, model)
    if model is None and (approximation := find_approximation(approx)) is not None:
        return wrap(approximation.model)
    if trainer.is_trainer(approx):
        return _choose_for_trainer(approx, model)
    if (model := given_or_open(model)) is None:
        raise TypeError("Expected a model beside the draws, got none. Call check(idata, model).")
    return wrap(model, "Leave it out to use the fit's own.")


def choose_shared_model(fits: Any, model: Any) -> Wrapper:
    """Return the model to compare some named fits on, or raise if any is not what it should be."""
    if not isinstance(fits, Mapping) or is_fit(fits):
        advice = 'Call compare({"first": fit, "second": other}, model).'
        if is_model(fits) and isinstance(model, Mapping):
            advice = "The arguments are swapped: call compare(fits, model)."
        raise TypeError(f"Expected a dict of fits by name, got {type(fits).__name__}. {advice}")
    if not fits:
        raise ValueError("Expected at least one fit, got an empty dict.")
    for name, fit in fits.items():
        if not is_fit(fit):
            with _naming(name):
                raise _not_a_fit(fit, None)
    # Draws do not know their model.
    with_model = [fit for fit in fits.values() if find_draws(fit) is None]
    if not with_model and given_or_open(model) is None:
        raise TypeError("Expected a model beside the draws, got none. Call compare(fits, model).")
    return choose_model([*with_model, *fits.values()][0], model)


def require_readable(fits: Mapping[Any, Any], wrapper: Wrapper) -> None:
    """Raise for the first fit that is not of the model's variables, with its name."""
    with silenced(), pm.Model(model=None):
        subject = Subject.of(wrapper)
        for name, fit in fits.items():
            with _naming(name):
                read_given(fit, subject)


@contextmanager
def _naming(name: Any) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{error} This concerns the fit {name!r}.") from None


def _choose_for_trainer(fitted: Any, model: Any) -> Wrapper:
    # With `observeds`, it fits a copy in which those variables are observed.
    if model is None or trainer.own_containers(fitted):
        model = trainer.streamed_model(fitted) or given_or_open(model)
    if model is None:
        raise TypeError(
            "Expected a model beside the Trainer, got none. Call check(trainer, model)."
        )
    plain = wrap(model)
    rows = "data=batches, " if trainer.streamed_model(fitted) else ""
    plain.library = Library(
        fit=f"trainer.fit({{}}, {rows}model=model)",
        slower=trainer.NEW_FIT.format("", rows),
        full_rank=trainer.NEW_FIT.format("guide=advi.AutoMultivariateNormal, ", rows),
        takes_inference=False,
    )
    return plain


@np.errstate(all="ignore")
def read_given(approx: Any, subject: Subject) -> GivenFit:
    """Read any kind of fit, and raise unless it is of the subject's variables."""
    wrapper, full, layout = subject
    if trainer.is_trainer(approx):
        return _read_trainer(approx, full, layout)
    if (approximation := find_approximation(approx)) is None:
        return _read_container(approx, wrapper, full, layout)
    family = family_of(approximation)
    try:
        fit = read_fit(approximation, layout)
    except NotFinite as error:
        return GivenFit("optimised", lost=error.names, is_finished=False, family=family)
    # PyMC passes the losses on to the approximation when a fit ends without an error.
    steps, passed_on = (len(getattr(one, "hist", ())) for one in (approx, approximation))
    beta = getattr(getattr(getattr(approx, "objective", None), "op", None), "beta", None)
    return GivenFit(
        "optimised",
        fit,
        model=approximation.model,
        family=family,
        unfitted=np.flatnonzero(
            new_groups(approximation.model.coords, full, layout, in_place=True)
        ),
        steps=steps,
        losses=np.asarray(getattr(approx, "hist", ()), dtype=float),
        are_per_batch=bool(approximation.scale_cost_to_minibatch),
        is_finished=approx is approximation or (steps == passed_on and steps > 0),
        beta=None if beta is None else float(np.asarray(getattr(beta, "eval", lambda: beta)())),
    )


def _read_container(container: Any, wrapper: Wrapper, full: pm.Model, layout: Layout) -> GivenFit:
    draws = wrapper.to_model(find_draws(container))
    fit, is_new = read_draws(container, draws, full, layout)
    given = GivenFit("draws", fit, snapshot=read_snapshot(container), unfitted=is_new.nonzero()[0])
    diagnostics = get_group(container, "diagnostics")
    if diagnostics is not None and "pymc_vbdiag_version" in diagnostics.attrs:
        held = largest_length(full.data_vars)
        return replace(given, kind="result", was_streamed=held < diagnostics.attrs.get("rows", 0))
    groups = {name for name in (*FIT_GROUPS, *MARKS) if get_group(container, name) is not None}
    # These never stream, and can be too narrow for reasons of their own.
    is_known = fit.is_normal or not wrapper.may_stream or not groups.isdisjoint(FIT_GROUPS)
    if is_known or np.size(draws.get("draw", ())) == 1:
        return given
    is_from_trainer = isinstance(container, xr.DataTree) and groups == {"observed_data"}
    return replace(given, may_have_streamed=True, hides_stream=is_from_trainer and can_stream(full))


def _read_trainer(fitted: Any, full: pm.Model, layout: Layout) -> GivenFit:
    given = GivenFit(
        "optimised",
        steps=fitted.step,
        was_streamed=trainer.streamed_model(fitted) is not None,
        containers=trainer.own_containers(fitted),
        scaled=trainer.scaled_terms(fitted),
    )
    try:
        return replace(given, fit=trainer.read_guide(fitted, full, layout))
    except NotFinite as error:
        return replace(given, lost=error.names)


def is_fit(candidate: Any) -> bool:
    """Return whether something is a fit of any kind that `check` takes."""
    is_pymc = find_approximation(candidate) is not None
    return is_pymc or trainer.is_trainer(candidate) or find_draws(candidate) is not None


def _not_a_fit(approx: Any, model: Any) -> TypeError:
    advice = "Fit the model first, approx = pm.fit(), or pass an ArviZ object with a posterior."
    if is_model(approx):
        advice += " pymc_vbdiag.fit(model) needs no fit."
    if is_model(approx) and is_fit(model):
        advice = "The arguments are swapped: call check(approx, model)."
    return TypeError(f"Expected the result of pm.fit, got {type(approx).__name__}. {advice}")
