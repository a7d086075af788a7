"""Number the cases: an index alone fixes the family, the posterior and the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.generated.counts import binomial, poisson
from benchmarks.generated.fits import random_fit
from benchmarks.generated.hierarchy import hierarchy
from benchmarks.generated.multiscale import multiscale
from benchmarks.generated.posterior import Posterior, Unsuitable
from benchmarks.generated.regression import regression
from benchmarks.generated.shapes import banana, heavy, normal, skewed
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.hints import Hints

FAMILIES: dict[str, Callable[..., Posterior]] = {
    "normal": normal,
    "regression": regression,
    "skewed": skewed,
    "heavy": heavy,
    "banana": banana,
    "hierarchy": hierarchy,
    "multiscale": multiscale,
    "binomial": binomial,
    "poisson": poisson,
}
# This share of these families loses its hints, as a model written with a Potential does. The
# other non-hierarchical families have none to lose.
UNHINTED_FAMILIES = ("regression", "skewed")
UNHINTED_SHARE = 0.3
MAX_ATTEMPTS = 20


@dataclass(frozen=True)
class Case:
    """A posterior and a fit to diagnose."""

    posterior: Posterior
    fit_kind: str
    fit: Fit


def family_of(index: int) -> str:
    """Return a case's family; they take turns."""
    return list(FAMILIES)[index % len(FAMILIES)]


def generate(index: int) -> Case:
    """Return the case with this index."""
    family = family_of(index)
    posterior_rng, hint_rng, fit_rng = np.random.default_rng(index).spawn(3)
    posterior = _suitable(family, posterior_rng)
    if family in UNHINTED_FAMILIES and hint_rng.random() < UNHINTED_SHARE:
        description = f"{posterior.description}, no hints"
        posterior = replace(posterior, description=description, hints=Hints())
    with np.errstate(all="ignore"):
        return Case(posterior, *random_fit(posterior, fit_rng))


def _suitable(family: str, rng: np.random.Generator) -> Posterior:
    for _ in range(MAX_ATTEMPTS):
        try:
            return FAMILIES[family](rng)
        except Unsuitable:
            continue
    raise Unsuitable(f"No suitable {family} posterior in {MAX_ATTEMPTS} attempts.")
