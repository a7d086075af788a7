"""What the models share. Each simulates its data, and adds its variables to the open model."""

from typing import Any

import numpy as np
import pymc as pm

Rng = np.random.Generator


def effects(name: str, size: Any, scale: float = 1.0) -> Any:
    """Return non-centred effects with a scale of their own."""
    return pm.HalfNormal(f"{name}_sd", scale) * pm.Normal(f"{name}_z", shape=size)
