"""The covariance of the reported variables, from their draws and the unconstrained covariance.

With ``u = B x + r`` fitted to the draws, ``Cov(u) = B cov B' + Cov(r)``: only what is not linear in
the parameters is left to be counted from draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.names import element_labels
from pymc_vbdiag.result.schema import STATISTIC_DIM
from pymc_vbdiag.result.selection import read_group

DRAWS_PER_REGRESSOR = 5


class Elements:
    """All elements of a result's variables, under their `labels`."""

    def __init__(self, result: Any) -> None:
        posterior, statistics = read_group(result, "posterior"), read_group(result, "statistics")
        labels, sds, self._draws = [], [], []
        for name, variable in statistics.data_vars.items():
            sds.append((sd := variable.sel({STATISTIC_DIM: "sd"})).values.ravel())
            coords = [sd[dim].values for dim in sd.dims]
            labels += element_labels(str(name), sd.shape, coords)
            draws = posterior[name].values
            self._draws.append(draws.reshape(draws.shape[0] * draws.shape[1], -1))
        self.labels, self._sd = np.array(labels), np.concatenate(sds)
        self._extra = get_group(result, "unconstrained")
        params = read_group(result, "diagnostics")["param"].values
        self._places = {str(label): place for place, label in enumerate(params)}
        # An element that has no transform is a parameter itself.
        self._params = np.array([self._places.get(label, -1) for label in labels], dtype=int)

    def covariance(self, chosen: Array, block: Callable[[Array], Array]) -> Array:
        """Return that of some elements; `block` gives that of some parameters."""
        if (is_own := self._params[chosen] >= 0).all():
            return block(self._params[chosen])
        u = self._columns(chosen)
        x, params = self._regressors(chosen[is_own], len(u) // DRAWS_PER_REGRESSOR)
        is_finite = np.isfinite(u).all(axis=0) & np.isfinite(self._sd[chosen])
        u = np.where(is_finite, u - u.mean(axis=0), 0.0)
        units = np.maximum(x.std(axis=0), np.finfo(float).tiny)
        x = (x - x.mean(axis=0)) / units
        slopes = np.linalg.lstsq(x, u, rcond=None)[0]
        left, slopes = u - x @ slopes, slopes / units[:, None]
        cov = slopes.T @ block(params) @ slopes + left.T @ left / len(u)
        if not np.isin(self._params[chosen[is_own]], params).all():
            cov = _with_block(cov, is_own, block(self._params[chosen[is_own]]))
        scale = self._sd[chosen] / np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        return cov * np.outer(*[np.where(is_finite, scale, np.nan)] * 2)

    def _columns(self, chosen: Array) -> Array:
        """Return the draws of some elements, without a copy of all the others."""
        edges = np.cumsum([0, *(draws.shape[1] for draws in self._draws)])
        owners = np.searchsorted(edges, chosen, side="right") - 1
        columns = np.empty((len(self._draws[0]), len(chosen)))
        for owner in np.unique(owners):
            own = owners == owner
            columns[:, own] = self._draws[owner][:, chosen[own] - edges[owner]]
        return columns

    def _regressors(self, own: Array, most: int) -> tuple[Array, Array]:
        """Return the draws and places of all parameters or, if they are too many, of some."""
        extra, labels = np.empty((len(self._draws[0]), 0)), []
        if self._extra is not None and self._extra["point"][..., 0].size == len(extra):
            extra = self._extra["point"].values.reshape(len(extra), -1)[:, :most]
            labels = self._extra["param"].values[:most].tolist()
        choices = (np.flatnonzero(self._params >= 0), own, own[:0])
        elements = next(one for one in choices if len(one) + len(labels) <= most)
        places = np.r_[[self._places[label] for label in labels], self._params[elements]]
        return np.hstack([extra, self._columns(elements)]), places.astype(int)


def _with_block(cov: Array, is_own: Array, block: Array) -> Array:
    """Put a better `block` in place, and drop any negative eigenvalue that this leaves."""
    cov[np.ix_(is_own, is_own)] = block
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    variances, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    return (axes * variances.clip(0)) @ axes.T * np.outer(sd, sd)
