"""Read a result, and pick variables and elements from it by ArviZ's conventions."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group
from pymc_vbdiag.core.names import require_known, shortlist
from pymc_vbdiag.result.flags import Tolerances
from pymc_vbdiag.result.schema import STATISTIC_DIM

VarNames: TypeAlias = str | Sequence[str] | None
Coords: TypeAlias = Mapping[str, Any] | None
Filter: TypeAlias = Literal["like", "regex"] | None


def read_group(result: Any, name: str) -> xr.Dataset:
    """Return one group of a result, or raise if it is not a result."""
    if (group := get_group(result, name)) is None:
        raise TypeError(
            f"Expected a result of pymc_vbdiag.check with the group {name!r}, "
            f"got a {type(result).__name__} without it."
        )
    return group


def has_fit(result: Any) -> bool:
    """Return whether a result judges a fit, as those of `check` do and those of `fit` do not."""
    return "flag" in read_group(result, "diagnostics")


def has_flags(result: Any) -> bool:
    """Return whether a result has flags, as also that of a fit which ended in NaN does."""
    return get_group(result, "flags") is not None


def require_fit(result: Any, caller: str) -> None:
    """Raise if a result has no fit to judge."""
    if has_flags(result) and not has_fit(result):
        raise ValueError(
            f"Expected the result of a fit with finite values, since {caller} is about that fit, "
            "got one of a fit that ended in NaN. summary(result) shows what is reliable."
        )
    if not has_fit(result):
        raise ValueError(
            f"Expected a result of check, since {caller} is about a variational fit, got one of "
            "fit, which has none. summary(result) shows what is reliable."
        )


def read_flags(result: Any) -> xr.Dataset:
    """Return each element's flag; an empty one in a result without a fit."""
    if get_group(result, "flags") is None and (own := get_group(result, "statistics")) is not None:
        return xr.full_like(own.isel({STATISTIC_DIM: 0}, drop=True), "", dtype=str)
    return read_group(result, "flags")


def read_tolerances(result: Any) -> Tolerances:
    """Return the tolerances that the flags were assigned with."""
    return tolerances_of(read_group(result, "diagnostics"))


def tolerances_of(diagnostics: xr.Dataset) -> Tolerances:
    """Return them from that one group."""
    attrs = diagnostics.attrs
    return Tolerances(float(attrs["mean_tolerance"]), float(attrs["sd_tolerance"]))


def select(
    result: Any, var_names: VarNames, coords: Coords, filter_vars: Filter
) -> dict[str, Array]:
    """Return the chosen variables, each with the flat positions of its chosen elements."""
    flags = read_flags(result)
    names = [str(name) for name in flags.data_vars]
    aliases = {value: name for name, value in _value_names(result).items()}
    masks = _coord_masks(flags, coords)
    chosen = {}
    for name in _choose(names, aliases, var_names, filter_vars):
        variable = flags[name]
        axes = [masks.get(dim, np.ones(size, dtype=bool)) for dim, size in variable.sizes.items()]
        positions = np.arange(variable.size).reshape(variable.shape)[np.ix_(*axes)].ravel()
        if len(positions):
            chosen[name] = positions
    if not chosen:
        raise ValueError(
            f"Expected `var_names` and `coords` to select something from {shortlist(names)}, "
            f"got var_names={var_names!r} and coords={coords!r}."
        )
    return chosen


def own_params(result: Any) -> dict[str, Array]:
    """Return each free variable's positions along ``param``; Deterministics have none."""
    stems = _stems(result)
    return {name: np.flatnonzero(stems == value) for name, value in _value_names(result).items()}


def param_names(result: Any) -> Array:
    """Return the parameters' labels under the user's names, as in ``tau[A] (log)``."""
    labels, stems = read_group(result, "diagnostics")["param"].values, _stems(result)
    owners = {value: name for name, value in _value_names(result).items() if value != name}
    pairs = zip(map(str, labels), stems, strict=True)
    return np.array(
        [
            f"{owners[stem]}{label[len(stem) :]} ({_scale(stem)})" if stem in owners else label
            for label, stem in pairs
        ]
    )


def _scale(value_name: str) -> str:
    return "log" if value_name.endswith("_log__") else "unconstrained"


def _stems(result: Any) -> Array:
    """Return the value variable of each parameter: its label without the element."""
    labels = [str(label) for label in read_group(result, "diagnostics")["param"].values]
    # A variable's own name may hold brackets.
    odd = [name for name in map(str, read_group(result, "statistics")) if "[" in name]
    odd.sort(key=len, reverse=True)
    starts = [next((len(name) for name in odd if label.startswith(name)), 0) for label in labels]
    pairs = zip(labels, starts, strict=True)
    return np.array([label[:start] + label[start:].partition("[")[0] for label, start in pairs])


def _value_names(result: Any) -> dict[str, str]:
    """Match free variables to value variables, which PyMC calls ``<name>_<transform>__``."""
    names = [str(name) for name in read_group(result, "statistics")]
    found: dict[str, str] = {}
    for stem in sorted(set(_stems(result).tolist()), key=len):
        transformed = [n for n in names if stem.startswith(f"{n}_") and stem.endswith("__")]
        if owners := [stem] if stem in names else transformed:
            found.setdefault(max(owners, key=len), stem)
    return found


def _choose(
    names: list[str], aliases: dict[str, str], var_names: VarNames, filter_vars: Filter
) -> list[str]:
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(
            f"Expected `filter_vars` to be None, 'like' or 'regex', got {filter_vars!r}."
        )
    if var_names is None:
        return names
    patterns = [var_names] if isinstance(var_names, str) else list(var_names)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError(f"Expected `var_names` to hold strings, got {var_names!r}.")

    matches = partial(_matches, names, aliases, filter_vars)
    negated = [pattern for pattern in patterns if pattern.startswith("~") and pattern not in names]
    plain = [pattern for pattern in patterns if pattern not in negated]
    kept = set(names) if negated and not plain else set().union(*map(matches, plain))
    kept = kept.difference(*(matches(pattern[1:]) for pattern in negated))
    return [name for name in names if name in kept]


def _matches(
    names: list[str], aliases: dict[str, str], filter_vars: Filter, pattern: str
) -> list[str]:
    if filter_vars is None:
        require_known("var_names", [aliases.get(pattern, pattern)], names)
        return [aliases.get(pattern, pattern)]
    expression = re.escape(pattern) if filter_vars == "like" else pattern
    try:
        return [name for name in names if re.search(expression, name)]
    except re.error as error:
        raise ValueError(f"Expected a regular expression, got {pattern!r}: {error}.") from None


def _coord_masks(flags: xr.Dataset, coords: Coords) -> dict[str, Array]:
    if coords is None:
        return {}
    if not isinstance(coords, Mapping):
        raise TypeError(f"Expected `coords` to map dims to labels, got {coords!r}.")
    require_known("coords", coords, [str(dim) for dim in flags.dims])
    masks = {}
    for dim, wanted in coords.items():
        positions = flags[dim].copy(data=np.arange(flags.sizes[dim]))
        masks[dim] = np.zeros(len(positions), dtype=bool)
        # One label at a time, since a list cannot be looked up among coords that repeat.
        for label in wanted if np.ndim(wanted) else [wanted]:
            try:
                masks[dim][positions.sel({dim: label}).values] = True
            except (KeyError, TypeError, ValueError):
                known = shortlist([str(value) for value in flags[dim].values])
                raise ValueError(
                    f"Expected `coords[{dim!r}]` to be among {known}, got {label!r}."
                ) from None
    return masks
