"""Remember where the log density failed, and find out which term is to blame."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_vbdiag.bridge.compiling import evaluate_once, raise_unless_local
from pymc_vbdiag.bridge.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Obstacle

MAX_REMEMBERED_VALUES = 1_000_000
MIN_REMEMBERED_POINTS = 16
MAX_QUOTED = 120


class ImpossiblePoints:
    """The latest points with no finite log density, and those that lack only a gradient."""

    def __init__(self, model: pm.Model, layout: Layout, terms: Mapping[str, Any]) -> None:
        self._model, self._layout, self._terms = model, layout, terms
        room = max(MAX_REMEMBERED_VALUES // layout.dim, MIN_REMEMBERED_POINTS)
        self._no_value: deque[Array] = deque(maxlen=room)
        self._no_gradient: deque[tuple[Array, Array]] = deque(maxlen=room)
        # For a failure that only the compiled function shows.
        self._fallback = "is not finite"

    def note(self, point: Array, value: float, gradient: Array) -> None:
        """Keep a point if its evaluation failed."""
        if not math.isfinite(value):
            self._no_value.append(point.copy())
        elif not (finite := np.isfinite(gradient)).all():
            self._no_gradient.append((point.copy(), ~finite))

    def note_error(self, error: Exception) -> None:
        """Keep what an evaluation raised."""
        self._fallback = _quote(error)

    def missing_gradient(self, remoteness: Callable[[Array], Array]) -> Obstacle | None:
        """Name the variables whose gradient failed at a point with a remoteness below 1."""
        nearest = _nearest([point for point, _ in self._no_gradient], remoteness)
        if nearest is None:
            return None
        names = self._layout.owners(self._no_gradient[nearest][1])
        return Obstacle(names, "has no finite gradient")

    def missing_value(self, remoteness: Callable[[Array], Array]) -> Obstacle | None:
        """Name the terms that failed at such a point, which takes one more evaluation."""
        if (nearest := _nearest(list(self._no_value), remoteness)) is None:
            return None
        point = self._no_value[nearest]
        symptoms = {name: self._symptom(term, point) for name, term in self._terms.items()}
        if not (names := [name for name, symptom in symptoms.items() if symptom]):
            return Obstacle(["the model"], self._fallback)
        return Obstacle(names, symptoms[names[0]])

    def _symptom(self, term: Any, point: Array) -> str:
        try:
            (value,) = evaluate_once(self._model, self._layout, [term], point)
        except Exception as error:
            raise_unless_local(error)
            return _quote(error)
        return "" if np.isfinite(value) else f"is {'NaN' if np.isnan(value) else float(value)}"


def _quote(error: Exception) -> str:
    # PyTensor appends a description of the node.
    message = str(error).partition("\n")[0][:MAX_QUOTED]
    return f"raises {type(error).__name__} ({message})"


def _nearest(points: list[Array], remoteness: Callable[[Array], Array]) -> int | None:
    if not points:
        return None
    distances = np.nan_to_num(remoteness(np.array(points)), nan=np.inf)
    return int(np.argmin(distances)) if distances.min() < 1 else None
