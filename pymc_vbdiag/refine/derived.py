"""The errors of a quantity that is derived from the parameters, by its own evidence.

A parameter that is merely noisy or unidentified does not count against it. One that a witness
disputes does, as far as the quantity moves with it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.description import Variable
from pymc_vbdiag.core.problem import Problem
from pymc_vbdiag.numerics.rhat import rank_rhat
from pymc_vbdiag.refine.moments import Moments, Sample, estimate_moments
from pymc_vbdiag.refine.witnesses.symmetries import Symmetry

# At this R-hat the error is this large, which is no longer reliable.
MAX_RHAT = 1.05
UNMIXED_ERROR = 0.05
# With heavier tails than this, correlated draws say little about the error of a variance.
MAX_KURTOSIS = 25.0
# The error, in sds, of what is known to be in doubt but not by how much.
GROSS_ERROR = 0.15
# The most disputed parameters are regressed on. The next one's error counts in full for the rest.
REGRESSED = 8
MIN_SLOPE = 0.1
NEGLIGIBLE_BIAS = 0.008
TESTED_DRAWS = 4


class Standing(NamedTuple):
    """What a sample's own scatter does not show.

    Attributes
    ----------
    bias : array of shape (2, d)
        The errors of each parameter's mean and sd, in sds, beyond that scatter.
    chains : int
        How many equally long chains the sample is made of; 0 if none.
    symmetries : list
        Those that keep the chains from mixing.
    """

    bias: Array
    chains: int
    symmetries: list[Symmetry]


class Derived(NamedTuple):
    """A variable's moments, and for each element what else is known of it.

    Attributes
    ----------
    moments : Moments
        With errors that include `bias`, the part that its draws do not show, in sds.
    rhat : array
        NaN without chains.
    is_identified : boolean array
        Whether it ignores the symmetries.
    """

    moments: Moments
    bias: Array
    rhat: Array
    is_identified: Array


def values_of(problem: Problem, name: str, points: Array) -> Array:
    """Return one variable's elements, a row for each point."""
    return problem.expand(points, [name])[name].reshape(len(points), -1).astype(float)


def mixing_errors(rhat: Array, kurtosis: Array) -> Array:
    """Return the errors, in sds, of what chains disagree on or can hardly measure."""
    between = np.nan_to_num(rhat**2 - 1, nan=1.0, posinf=1.0) * ~(rhat < MAX_RHAT)
    errors = np.minimum(UNMIXED_ERROR * between / (MAX_RHAT**2 - 1), np.sqrt(between))
    return np.maximum(errors, GROSS_ERROR * (kurtosis > MAX_KURTOSIS))


def derive(
    variable: Variable,
    values: Array,
    sample: Sample,
    standing: Standing,
    expand: Callable[[Array], Array],
) -> Derived:
    """Judge a variable by its `values`, a row for each of the sample's points."""
    own = replace(sample, points=values, controls=None, variances=None)
    moments, _ = estimate_moments(own)
    varies, rhat = moments.sd > 0, np.full(values.shape[1], np.nan)
    if variable.is_aligned:
        bias = standing.bias[:, variable.own]
    else:
        bias = _inherited(own, moments, sample.points, variable.sources, standing.bias)
    if standing.chains and varies.any():
        rhat[varies] = rank_rhat(values[:, varies].reshape(standing.chains, -1, varies.sum()))
        bias = np.hypot(bias, mixing_errors(rhat, moments.kurtosis))
    is_identified = np.ones(len(varies), dtype=bool)
    for symmetry in standing.symmetries:
        images = expand(symmetry.apply(sample.points[:TESTED_DRAWS]))
        is_identified &= (np.abs(images - values[:TESTED_DRAWS]) <= 1e-3 * moments.sd).all(axis=0)
    is_identified |= ~varies
    bias = np.where(varies, np.hypot(bias, GROSS_ERROR * ~is_identified), 0.0)
    return Derived(moments.widened(bias), bias, rhat, is_identified)


def _inherited(own: Sample, moments: Moments, points: Array, sources: Array, bias: Array) -> Array:
    """Pass on the sources' bias, by the correlations of the values and of their squares."""
    sources = sources[np.argsort(-bias[:, sources].max(axis=0))]
    if np.isnan(bias[:, sources]).any():
        return np.full((2, len(moments.sd)), np.nan)
    rest = bias[:, sources[REGRESSED:]].max(axis=1, keepdims=True, initial=0.0)
    errors = np.tile(rest**2, len(moments.sd))
    disputed = sources[:REGRESSED][bias[:, sources[:REGRESSED]].max(axis=0) > NEGLIGIBLE_BIAS]
    if len(disputed):
        rows = own.weights > 0
        weights, values, causes = own.weights[rows], own.points[rows], points[rows][:, disputed]
        for power in (0, 1):
            values, causes = (_standardised(x ** (power + 1), weights) for x in (values, causes))
            slopes = np.maximum(np.abs((causes.T * weights) @ values), MIN_SLOPE)
            errors[power] += bias[power, disputed] ** 2 @ slopes**2
    return np.sqrt(errors)


def _standardised(x: Array, weights: Array) -> Array:
    x = x - weights @ x
    return np.nan_to_num(x / np.sqrt(weights @ x**2))
