"""The cases of the calibration: a family and a seed fix the posterior and the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.generated.counts import binomial, poisson, sparse_groups
from benchmarks.generated.fits import random_fit
from benchmarks.generated.hierarchy import hierarchy, near_zero
from benchmarks.generated.multiscale import factors, multiscale
from benchmarks.generated.posterior import Posterior, Unsuitable
from benchmarks.generated.regression import regression
from benchmarks.generated.series import count_series, series
from benchmarks.generated.shapes import banana, heavy, normal, skewed
from benchmarks.generated.traps import angle, mixture, plateau, step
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
    "mixture": mixture,
    "plateau": plateau,
    "step": step,
    "angle": angle,
    "series": series,
    "factors": factors,
    "sparse": sparse_groups,
    "near_zero": near_zero,
    "counts": count_series,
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


def generate(family: str, seed: int) -> Case:
    """Return one case of a family."""
    posterior_rng, hint_rng, fit_rng = np.random.default_rng(seed).spawn(3)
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
