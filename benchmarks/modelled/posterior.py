"""What every family generates, and the Deterministics that every model has."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_vbdiag.core.arrays import Array

# This many leading elements get an indicator each.
INDICATORS = 3
# The sd of 1,000 independent draws of a rarer event is too often off by a factor 1.3.
RAREST = 0.04
# The ends of the 95% interval.
END_LEVELS = np.array([[0.025], [0.975]])

Moments = tuple[Array, Array]


class Form(NamedTuple):
    """All that fixes a model's graph. ``define(data, *options)`` fills an open model."""

    define: Callable[..., None]
    options: tuple[Any, ...]

    def build(self, data: dict[str, Any]) -> pm.Model:
        """Return a model in which each entry of `data` is a ``pm.Data``."""
        with pm.Model() as model:
            self.define({name: pm.Data(name, one) for name, one in data.items()}, *self.options)
        return model


class Marginal(NamedTuple):
    """The true weights of some values of the one variable that tells the modes apart."""

    name: str
    values: Array
    weights: Array


@dataclass(frozen=True)
class Posterior:
    """A model's form, its data and prior settings, and each variable's true mean and sd.

    `ends` give the `END_LEVELS` quantiles of some variables' first elements, a row for each level.
    """

    description: str
    form: Form
    data: dict[str, Any]
    truth: dict[str, Moments]
    marginal: Marginal | None = None
    ends: dict[str, Callable[[], Array]] = field(default_factory=dict)


def weighted_moments(weights: Array, values: Array, variances: Array | float = 0.0) -> Moments:
    """Return the moments of a mixture whose components have these means and variances, by rows."""
    mean = weights @ values
    return mean, np.sqrt(weights @ ((values - mean) ** 2 + variances))


def add_summaries(effects: Any, cuts: Any, tested: Any = None) -> None:
    """Add the effects' total and differences, and whether the first, or `tested`, exceed `cuts`."""
    pm.Deterministic("total", effects.sum())
    pm.Deterministic("steps", effects[1:] - effects[:-1])
    pm.Deterministic("above", (effects[:INDICATORS] if tested is None else tested) > cuts)


def draw_chances(rng: np.random.Generator, count: int = INDICATORS) -> Array:
    """Draw the probabilities of some indicators."""
    return np.exp(rng.uniform(np.log(RAREST), np.log(0.5), count))


def indicator(chances: Array) -> Moments:
    """Return the moments of indicators."""
    return chances, np.sqrt(chances * (1 - chances))


def pick(rng: np.random.Generator, *choices: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return one of a family's sets of options."""
    return choices[rng.integers(len(choices))]
