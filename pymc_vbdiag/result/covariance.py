"""The corrected covariance of chosen variables, whichever form the result stores it in."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.names import require_known
from pymc_vbdiag.result.schema import MATRIX
from pymc_vbdiag.result.selection import read_group
from pymc_vbdiag.result.user_scale import Elements

# Two gigabytes.
MAX_SIZE = 16_000


def covariance(
    result: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    space: Literal["unconstrained", "user"] = "unconstrained",
) -> xr.DataArray:
    """Return the corrected covariance of some variables.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names : str or sequence of str, optional
        Variables (``"sigma"``) or single elements (``"beta[age]"``). All by default.
    space : {"unconstrained", "user"}
        That of the free variables as the fit sees them (``sigma_log__``), or that of `summary`,
        with constrained variables and Deterministics.

    Returns
    -------
    xarray.DataArray
        With the dims ``param`` and ``param_bis``, in the order asked for. Above 2,000 parameters
        it is assembled from a diagonal, a low-rank factor and a sparse precision.
    """
    found = read_group(result, "diagnostics")
    if space not in ("unconstrained", "user"):
        raise ValueError(f"Expected `space` to be 'unconstrained' or 'user', got {space!r}.")
    elements = Elements(result) if space == "user" else None
    labels = found["param"].values if elements is None else elements.labels
    chosen = np.arange(len(labels)) if var_names is None else _positions(labels, var_names)
    if len(chosen) > MAX_SIZE:
        raise ValueError(
            f"Expected at most {MAX_SIZE:,} parameters for a dense covariance, got "
            f"{len(chosen):,}. Choose fewer with `var_names`."
        )
    block, chosen = partial(_block, found), np.asarray(chosen, dtype=int)
    values = block(chosen) if elements is None else elements.covariance(chosen, block)
    return xr.DataArray(values, dict.fromkeys(MATRIX, labels[chosen]), MATRIX, name="cov")


def _block(found: xr.Dataset, chosen: np.ndarray) -> np.ndarray:
    if "cov" in found:
        return found["cov"].values[np.ix_(chosen, chosen)]
    return _from_parts(found, chosen)


def _from_parts(found: xr.Dataset, chosen: np.ndarray) -> np.ndarray:
    factor, diagonal = found["cov_factor"].values[chosen], found["cov_diagonal"].values[chosen]
    values = factor @ factor.T
    values[np.diag_indices(len(chosen))] += diagonal
    if "precision_values" in found:
        sd = np.sqrt(diagonal)
        values += (_sparse_correlation(found, chosen) - np.eye(len(chosen))) * np.outer(sd, sd)
    # Earlier releases stored the correlations within small blocks instead.
    if "cov_block" in found:
        block = found["cov_block"].values[chosen]
        roots = found["cov_block_factor"].values[chosen] * np.sqrt(diagonal)[:, None]
        rows, columns = np.nonzero((block[:, None] == block) & (block >= 0))
        values[rows, columns] += (rows != columns) * (roots[rows] * roots[columns]).sum(axis=1)
    return values


def _sparse_correlation(found: xr.Dataset, chosen: np.ndarray) -> np.ndarray:
    """Solve the sparse precision for the chosen columns, with any low-rank part by Woodbury."""
    dim, pairs = found.sizes["param"], found["precision_pairs"].values.astype(int)
    upper = sparse.csc_array((found["precision_values"].values, tuple(pairs.T)), shape=(dim, dim))
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    factor = splu(sparse.csc_array(upper + upper.T + sparse.eye_array(dim)), **options)
    cov = np.empty((len(chosen), len(chosen)))
    for part in np.array_split(np.arange(len(chosen)), 1 + len(chosen) * dim // VALUES_AT_ONCE):
        cov[:, part] = factor.solve((np.arange(dim)[:, None] == chosen[part]) * 1.0)[chosen]
    if "precision_factor" in found:
        low_rank = found["precision_factor"].values
        solved = factor.solve(low_rank)
        inner = np.eye(low_rank.shape[1]) + low_rank.T @ solved
        cov -= solved[chosen] @ np.linalg.solve(inner, solved[chosen].T)
    return correlation((cov + cov.T) / 2)


def _positions(labels: np.ndarray, var_names: str | Sequence[str]) -> list[int]:
    known: dict[str, list[int]] = {}
    for position, label in enumerate(map(str, labels)):
        value_name = label.partition("[")[0]
        # PyMC names a transformed variable <name>_<transform>__.
        for name in {label, value_name, re.sub(r"_[^_]+__$", "", value_name)}:
            known.setdefault(name, []).append(position)
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    require_known("var_names", names, list(known))
    return list(dict.fromkeys(position for name in names for position in known[name]))
