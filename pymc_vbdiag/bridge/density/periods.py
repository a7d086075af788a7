"""Make a density that is periodic in some angles proper, by a term that keeps one period of each.

The window is a box with logistic edges. Its copies, a period apart, add up to one, so draws that
are wrapped onto the circle are exact.
"""

from typing import Any
from weakref import WeakSet

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_vbdiag.bridge.model.compiling import as_tensor
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.periodic import EDGE


class Periods:
    """The `terms` of a model's windows, which are zero until they are first centred.

    Attributes
    ----------
    targets : set
        Those that hold the terms, and so must follow the centres.
    """

    def __init__(self, model: pm.Model, layout: Layout, angles: Array) -> None:
        self.centres = pytensor.shared(np.full(len(angles), np.nan), "centres", shape=angles.shape)
        self.targets: WeakSet[Target] = WeakSet()
        self.terms: dict[str, Any] = {}
        for value in model.value_vars:
            if len(own := np.flatnonzero(np.isin(angles, layout.indices(value.name)))):
                is_open, centres = pt.isnan(self.centres[own]), self.centres[own]
                offsets = as_tensor(value).ravel() - pt.where(is_open, 0, centres)
                window = -sum(pt.softplus((side - np.pi) / EDGE) for side in (offsets, -offsets))
                self.terms[f"the period of {value.name}"] = (~is_open * window).sum()

    def centre(self, centres: Array) -> None:
        """Move the windows."""
        self.centres.set_value(centres)
        for target in self.targets:
            target.density = target.density.refreshed()
