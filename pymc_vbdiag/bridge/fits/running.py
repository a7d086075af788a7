"""Read a PyMC approximation again and again while it is being fitted."""

from typing import Any

import numpy as np

from pymc_vbdiag.bridge.fits.approximations import (
    NotFinite,
    family_of,
    find_approximation,
    positions_of,
    read_fit,
    unpack_factor,
)
from pymc_vbdiag.bridge.model.data import fingerprint
from pymc_vbdiag.bridge.model.reading import read_layout
from pymc_vbdiag.core.gaussian import Gaussian


class RunningFit:
    """A Gaussian approximation, with the data that its model had when this was made."""

    def __init__(self, approx: Any) -> None:
        is_own = find_approximation(approx) is approx
        if not is_own or family_of(approx) is None:
            raise TypeError(
                f"Expected a mean-field or full-rank fit, got {type(approx).__name__}, for which "
                'no best one is known. Use method="advi" or "fullrank_advi".'
            )
        self.approx = approx
        self._layout, self._data = read_layout(approx.model), fingerprint(approx.model)
        # The usual fit is read directly, since `read_fit` costs as much as several small steps.
        first = approx.groups[0]
        is_in_order = np.array_equal(positions_of(first, self._layout), range(self._layout.dim))
        self._params = first.params_dict if is_in_order else None

    @property
    def free_names(self) -> list[str]:
        """The names of the model's free variables."""
        return [variable.name for variable in self.approx.model.free_RVs]

    def continues(self, earlier: "RunningFit") -> bool:
        """Return whether this is the same approximation, on the same data."""
        return self.approx is earlier.approx and self._data == earlier._data

    def read(self) -> Gaussian | None:
        """Return the fit as it is now; None if it is NaN, which PyMC reports at its next step."""
        if self._params is None:
            try:
                return read_fit(self.approx, self._layout).moments
            except NotFinite:
                return None
        values = {name: one.get_value().astype(float) for name, one in self._params.items()}
        if not all(np.isfinite(one).all() for one in values.values()):
            return None
        if "rho" in values:
            return Gaussian(values["mu"], np.logaddexp(0, values["rho"]))
        return Gaussian(values["mu"], unpack_factor(values["L_tril"], self._layout.dim))
