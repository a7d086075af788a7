"""Refuse a model that is still set up for a prediction, with predictors that no one observed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from pymc_vbdiag.bridge.model.data import can_stream, is_mutable
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist

CURE = (
    "After predicting, put the data of the fit back with pm.set_data. If the data is now as it "
    "should be, call pymc_vbdiag.fit(model)."
)


class Snapshot(NamedTuple):
    """What a model's containers held, and what its variables had observed, by name."""

    containers: Mapping[str, Array]
    observations: Mapping[str, Array]

    @classmethod
    def of(cls, model: pm.Model) -> "Snapshot":
        """Take that of a model without minibatches."""
        return cls(find_constants(model), find_observations(model))

    def changed(self, now: "Snapshot") -> tuple[list[str], list[str]]:
        """Name the containers and the observed variables that both have, with other values."""
        return _changed(self.containers, now.containers), _changed(
            self.observations, now.observations
        )


def require_paired(model: pm.Model, then: Snapshot) -> None:
    """Raise if predictors have changed since a snapshot, and no real observations came along."""
    containers, observed = then.changed(now := Snapshot.of(model))
    for variable in model.observed_RVs:
        name = variable.name
        if (
            name in observed
            and _is_filler(now.observations[name])
            and not _is_filler(then.observations[name])
        ):
            raise _filled_in(name)
        stale = [one for one in _predictors(model, variable) if one in containers]
        if stale and name in then.observations and name not in observed:
            raise ValueError(
                f"Expected the predictors that {name} was observed with, got other values in "
                f"{shortlist(stale)} than the fit saw, beside the same observations. {CURE}"
            )


def require_new_observations(model: pm.Model) -> None:
    """Raise unless new observations can explain why a fit's losses are not those of its model."""
    values = {one.name: model.rvs_to_values[one] for one in model.observed_RVs}
    for name, observed in find_observations(model).items():
        if is_mutable([values[name]]) and _is_filler(observed):
            raise _filled_in(name)
    predictors = [name for one in model.observed_RVs for name in _predictors(model, one)]
    if predictors and not can_stream(model):
        raise ValueError(
            "Expected the predictors that the fit saw, got a model on which its losses are others, "
            f"although the observations are fixed: {shortlist(list(dict.fromkeys(predictors)))} "
            f"may have been replaced. {CURE} After `refine`, or with the `beta` of KLqp, pass the "
            "inference object and not its approximation."
        )


def _predictors(model: pm.Model, variable: Any) -> list[str]:
    """Name the containers that an observed variable reads, but not through a prior."""
    others = [one for one in model.basic_RVs if one is not variable]
    read = set(ancestors([variable], blockers=others))
    read -= set(ancestors([model.rvs_to_values[variable]]))
    return [one.name for one in model.data_vars if one in read]


def _changed(then: Mapping[str, Array], now: Mapping[str, Array]) -> list[str]:
    def differs(old: Array, new: Array) -> bool:
        # A file may hold a number in another precision.
        return old.size != new.size or not np.allclose(old, new, 1e-7, 0, equal_nan=True)

    return [k for k in now if k in then and differs(np.ravel(then[k]), np.ravel(now[k]))]


def _is_filler(observed: Array) -> bool:
    """Return whether observations look like the zeros that make a prediction's shapes agree."""
    return np.size(observed) > 1 and len(np.unique(observed)) == 1


def _filled_in(name: str) -> ValueError:
    return ValueError(
        f"Expected observations in {name}, got one value in every row, as is set for a prediction. "
        f"{CURE}"
    )
