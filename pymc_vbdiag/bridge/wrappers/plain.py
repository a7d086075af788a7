"""A PyMC model as its user knows it, which is how it stands unless a library wraps it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
import xarray as xr

from pymc_vbdiag.core.description import Library


@dataclass(frozen=True)
class Presentation:
    """How a library's posterior differs from its PyMC model's variables.

    Attributes
    ----------
    graphs, dims : mapping
        What it reports under a variable's name, as a graph of the model's variables, and any other
        order of the dims.
    hidden : collection of str
        The variables that it leaves out.
    stand_ins : mapping
        For a hidden free variable, the Deterministic that users take for it.
    keeps_large : bool
        Whether it needs every Deterministic, however large.
    """

    graphs: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, list[str]] = field(default_factory=dict)
    hidden: Collection[str] = ()
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    keeps_large: bool = False


class Wrapper:
    """The way from a user's fit to the PyMC `model`, and from the result back."""

    may_stream = True

    def __init__(self, model: pm.Model) -> None:
        self.model, self.library, self.presentation = model, Library(), Presentation()

    def to_model(self, draws: xr.Dataset) -> xr.Dataset:
        """Return a fit's draws as those of the PyMC model's own variables."""
        return draws

    def require_presentable(self) -> None:
        """Raise if a result could not hold the posterior as the model's user knows it."""

    def require_plain_draws(self, caller: str) -> None:
        """Raise if the draws that PyMC would make for a `caller` are not that posterior."""

    def hand_back(self, result: Any) -> tuple[Any, str]:
        """Return the result as the library takes it, and anything to tell the user of that."""
        return result, ""
