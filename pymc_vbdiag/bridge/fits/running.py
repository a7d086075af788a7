"""Read a PyMC approximation again and again while it is being fitted."""

from typing import Any

import numpy as np

from pymc_vbdiag.bridge.fits.approximations import (
    NotFinite,
    family_of,
    find_approximation,
    positions_of,
    read_fit,
)
from pymc_vbdiag.bridge.model.data import fingerprint
from pymc_vbdiag.bridge.model.reading import read_layout
from pymc_vbdiag.core.gaussian import Gaussian


class RunningFit:
    """A Gaussian approximation, with the data that its model had when this was made."""

    def __init__(self, approx: Any) -> None:
        if find_approximation(approx) is not approx or family_of(approx) is None:
            raise TypeError(
                f"Expected a mean-field or full-rank fit, got {type(approx).__name__}, for which "
                'no best one is known. Use method="advi" or "fullrank_advi".'
            )
        self.approx = approx
        self._layout, self._data = read_layout(approx.model), fingerprint(approx.model)
        self._mean_field = []
        if family_of(approx) == "advi":
            self._mean_field = [
                (positions_of(one, self._layout), one.params_dict) for one in approx.groups
            ]

    @property
    def free_names(self) -> list[str]:
        """The names of the model's free variables."""
        return [variable.name for variable in self.approx.model.free_RVs]

    def continues(self, earlier: "RunningFit") -> bool:
        """Return whether this is the same approximation, on the same data."""
        return self.approx is earlier.approx and self._data == earlier._data

    def read(self) -> Gaussian | None:
        """Return the fit as it is now; None if it is NaN, which PyMC reports at its next step."""
        if self._mean_field:
            return self._read_mean_field()
        try:
            return read_fit(self.approx, self._layout).moments
        except NotFinite:
            return None

    def _read_mean_field(self) -> Gaussian | None:
        """Skip the checks of `read_fit`, which cost as much as a step of a small model."""
        values = np.empty((2, self._layout.dim))
        for positions, params in self._mean_field:
            values[0, positions] = params["mu"].get_value(borrow=True)
            values[1, positions] = params["rho"].get_value(borrow=True)
        if not np.isfinite(values).all():
            return None
        return Gaussian(values[0], np.logaddexp(0, values[1]))
