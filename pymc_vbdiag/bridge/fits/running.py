"""Read a PyMC approximation again and again while it is being fitted."""

from typing import Any

from pymc_vbdiag.bridge.fits.approximations import (
    NotFinite,
    family_of,
    find_approximation,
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

    @property
    def free_names(self) -> list[str]:
        """The names of the model's free variables."""
        return [variable.name for variable in self.approx.model.free_RVs]

    def continues(self, earlier: "RunningFit") -> bool:
        """Return whether this is the same approximation, on the same data."""
        return self.approx is earlier.approx and self._data == earlier._data

    def read(self) -> Gaussian | None:
        """Return the fit as it is now; None if it is NaN, which PyMC reports at its next step."""
        try:
            return read_fit(self.approx, self._layout).moments
        except NotFinite:
            return None
