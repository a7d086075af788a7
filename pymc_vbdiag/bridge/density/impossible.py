"""Remember where the log density failed, and find out which term is to blame."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.model.compiling import quote, raise_unless_local
from pymc_vbdiag.bridge.model.hints import operations_on
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.density import Evaluations
from pymc_vbdiag.core.description import Obstacle

# Failed points are kept until they hold this many numbers,
MAX_REMEMBERED_VALUES = 1_000_000
# but at least so many of them.
MIN_REMEMBERED_POINTS = 16


class ImpossiblePoints:
    """The latest points with no finite log density, and those that lack only a gradient."""

    def __init__(self, model: pm.Model, layout: Layout, terms: Mapping[str, Any]) -> None:
        self._model, self._layout, self._terms = model, layout, terms
        room = max(MAX_REMEMBERED_VALUES // layout.dim, MIN_REMEMBERED_POINTS)
        self._no_value: deque[Array] = deque(maxlen=room)
        self._no_gradient: deque[tuple[Array, float, Array]] = deque(maxlen=room)
        # For a failure that only the compiled function shows.
        self._fallback = "is not finite"

    def note(self, points: Array, found: Evaluations) -> None:
        """Keep the points whose evaluation failed."""
        self._fallback = found.symptom or self._fallback
        has_value, has_slope = np.isfinite(found.values), np.isfinite(found.gradients)
        self._no_value.extend(points[row].copy() for row in np.flatnonzero(~has_value))
        for row in np.flatnonzero(has_value & ~has_slope.all(axis=1)):
            self._no_gradient.append((points[row].copy(), found.values[row], ~has_slope[row]))

    def missing_gradient(
        self, remoteness: Callable[[Array], Array], floor: float = -np.inf
    ) -> Obstacle | None:
        """Name the variables whose gradient failed above `floor`, with a remoteness below 1."""
        kept = [(point, lacking) for point, value, lacking in self._no_gradient if value > floor]
        if (nearest := _nearest([point for point, _ in kept], remoteness)) is None:
            return None
        failed, values = self._layout.owners(kept[nearest][1]), self._model.rvs_to_values
        variables = [one for one in self._model.free_RVs if values[one].name in failed]
        names, applied = [one.name for one in variables], operations_on(self._model, variables)
        if "Switch" in applied:
            return Obstacle(names, "has no finite gradient", "switch")
        return Obstacle(
            names, "has no finite gradient", "cholesky" if "Cholesky" in applied else ""
        )

    def missing_value(self, remoteness: Callable[[Array], Array]) -> Obstacle | None:
        """Name the terms that failed at such a point, which takes one more evaluation."""
        if (nearest := _nearest(list(self._no_value), remoteness)) is None:
            return None
        if not (symptoms := self.symptoms(point := self._no_value[nearest])):
            return Obstacle(["the model"], self._fallback, point=point)
        return Obstacle(list(symptoms), next(iter(symptoms.values())))

    def symptoms(self, point: Array) -> dict[str, str]:
        """Say how each term that fails at a point does so."""
        found = {name: self._symptom(term, point) for name, term in self._terms.items()}
        return {name: symptom for name, symptom in found.items() if symptom}

    def _symptom(self, term: Any, point: Array) -> str:
        try:
            (value,) = evaluate_once(self._model, self._layout, [term], point)
        except Exception as error:
            raise_unless_local(error)
            return quote(error)
        return "" if np.isfinite(value) else f"is {'NaN' if np.isnan(value) else float(value)}"


def _nearest(points: list[Array], remoteness: Callable[[Array], Array]) -> int | None:
    if not points:
        return None
    distances = np.nan_to_num(remoteness(np.array(points)), nan=np.inf)
    return int(np.argmin(distances)) if distances.min() < 1 else None
