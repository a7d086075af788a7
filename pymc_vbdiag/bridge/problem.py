"""Everything that the later stages need from a model and its fit."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from pymc_vbdiag.bridge.density import compile_target, on_full_data, read_layout
from pymc_vbdiag.bridge.fits import as_approximation, read_fit
from pymc_vbdiag.bridge.graph import find_hints
from pymc_vbdiag.bridge.variables import Variables
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target


@dataclass(frozen=True)
class Problem:
    """A posterior and a fit to it on one flat vector, and the way back to named variables."""

    target: Target
    fit: Fit
    hints: Hints
    variables: Variables


def read_problem(
    approx: Any, model: Any, *, var_names: list[str] | None = None, max_evals: int | None = None
) -> Problem:
    """Check that a fit belongs to a model, and only then compile."""
    approx = as_approximation(approx, model)
    model = approx.model if model is None else model
    if not hasattr(model, "value_vars"):
        raise TypeError(
            f"Expected `model` to be a PyMC model, got {type(model).__name__}. "
            "Leave it out to use the fit's own."
        )
    # PyMC consults whichever model is open, and the user may be inside another one.
    with pm.Model(model=None):
        layout = read_layout(model)
        fit = read_fit(approx, layout)
        model = on_full_data(model)
        variables = Variables(model, layout, var_names)
        target = compile_target(model, layout, max_evals)
        return Problem(target, fit, find_hints(model, layout), variables)


def flatten(approx: Any, model: pm.Model | None = None) -> tuple[Target, Fit]:
    """Turn a PyMC fit into the arguments of the functions in `pymc_vbdiag.methods`.

    Parameters
    ----------
    approx : pymc.Approximation
        What ``pm.fit`` returned.
    model : pymc.Model, optional
        By default the fit's own.

    Returns
    -------
    target : Target
        The compiled log posterior of the unconstrained variables, flattened in the order of
        ``model.value_vars``.
    fit : Fit
        The approximation on the same vector.
    """
    problem = read_problem(approx, model)
    return problem.target, problem.fit
