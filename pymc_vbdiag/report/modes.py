"""Say where a posterior's modes are, which holds the fit, and how to get to the main one."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import element_labels
from pymc_vbdiag.engine.estimate import Modes
from pymc_vbdiag.report.evidence import flat_dataset
from pymc_vbdiag.report.model_causes import Cause, some
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.refits import from_correction

# The group lists the place of at most so many elements on the user's scale.
MAX_PLACED = 200
# A mode's mean and sd on the user's scale come from this many draws of its Gaussian.
PLACING_DRAWS = 400
REFINED = 'refine="auto"'
IMAGES = {
    "permutation": ("can swap their components", "one labelling"),
    "sign": ("can change sign", "one sign"),
}


def has_several_modes(outcome: Outcome) -> bool:
    """Return whether there is another mode than that of the start."""
    return outcome.estimate.modes is not None and len(outcome.estimate.modes.shares) > 1


def modes_group(outcome: Outcome) -> dict[str, xr.Dataset]:
    """Return each mode's share and place, if there are several or `restarts` asked for them."""
    modes = outcome.estimate.modes
    if modes is None or not (has_several_modes(outcome) or outcome.estimate.settings.restarts):
        return {}
    centre, spread = _places(outcome, modes)
    variables = {
        "mass": ("mode", modes.shares),
        "mcse_mass": ("mode", modes.errors),
        "centre": (("mode", "element"), centre.to_numpy()),
        "spread": (("mode", "element"), spread.to_numpy()),
        "mean": (("mode", "param"), np.array([one.mean for one in modes.gaussians])),
        "sd": (("mode", "param"), np.array([one.sd for one in modes.gaussians])),
        "relabelling": ("mode", np.zeros(len(modes.shares), dtype=bool)),
    }
    coords = {
        "mode": np.arange(len(modes.shares)),
        "element": centre.columns.to_numpy(str),
    }
    labels = outcome.description.labels
    return {"modes": flat_dataset(variables, labels, coords, converged_restarts=modes.starts)}


def _places(outcome: Outcome, modes: Modes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each mode's means and sds in the smallest free variables that are reported."""
    description, rng = outcome.description, np.random.default_rng(0)
    columns: dict[str, Array] = {}
    free = {name: one.size for name, one in description.variables.items() if not one.is_derived}
    names = sorted(free, key=free.__getitem__)
    names = [
        name
        for name, total in zip(names, np.cumsum([free[k] for k in names]), strict=True)
        if total <= MAX_PLACED
    ]
    half = rng.standard_normal((PLACING_DRAWS // 2, outcome.estimate.problem.dim))
    draws = [
        outcome.estimate.problem.expand(one.colour(np.vstack([half, -half])), names)
        for one in modes.gaussians
    ]
    for name in names:
        values = np.array([one[name] for one in draws])
        dims = [description.coords.get(dim) for dim in description.dims.get(name, ())]
        rows = values.reshape(len(draws), PLACING_DRAWS, -1)
        labels = element_labels(name, values.shape[2:], dims)
        columns |= dict(zip(labels, np.moveaxis(rows, 2, 0), strict=True))
    centre, spread = (
        pd.DataFrame({k: moment(own, axis=1) for k, own in columns.items()}, range(len(draws)))
        for moment in (np.mean, np.std)
    )
    return centre, spread


def other_modes(outcome: Outcome) -> Cause | None:
    """Describe several modes, from the fit's own if there is a fit."""
    modes = outcome.estimate.modes
    if modes is None or not has_several_modes(outcome):
        return None
    main, held = int(np.argmax(modes.shares)), np.flatnonzero(~np.isnan(modes.errors))
    included = "the corrected draws hold each by its share"
    if (own := _mode_of_fit(outcome, modes)) is None:
        if len(held) < 2:
            return None
        heaviest = held[np.argsort(-modes.shares[held])]
        shares = ", ".join(map(_percent, modes.shares[heaviest[:3]])) + ", ..." * (len(held) > 3)
        where = _where(outcome, modes, main, heaviest[1])
        what = f"the posterior has {len(held)} modes ({shares}), the main one at {where}"
        return Cause(what, included)
    sits = f"the fit sits in a mode with {_percent(modes.shares[own])} of the mass"
    if own == main:
        second = int(np.argsort(-modes.shares, kind="stable")[1])
        return Cause(f"{sits}, and misses one at {_where(outcome, modes, second, own)}", included)
    what = f"{sits}, and the main one is at {_where(outcome, modes, main, own)}"
    family = outcome.provenance.family if outcome.provenance else None
    if call := from_correction(outcome.description.library, family, main):
        return Cause(what, f"refit there with `{call}`")
    return Cause(what, included)


def _mode_of_fit(outcome: Outcome, modes: Modes) -> int | None:
    """Return the mode that a fit lies far nearer to than to any other, if there is one."""
    if (compared := outcome.compared) is None:
        return None
    fit = compared.fit
    gaps = [
        np.linalg.norm((fit.mean - one.mean) / np.hypot(fit.sd, one.sd)) for one in modes.gaussians
    ]
    # The estimate's start is known to lead to the first mode.
    own = 0 if compared.is_start else int(np.argmin(gaps))
    return own if gaps[own] < np.delete(gaps, own).min() / 2 else None


def _percent(share: float) -> str:
    if share < 0.001:
        return "under 0.1%"
    return f"{share:.0%}" if 0.01 < share < 0.99 else f"{min(share, 0.999):.1%}"


def _where(outcome: Outcome, modes: Modes, mode: int, other: int) -> str:
    """Name the element that tells a mode from another most clearly, with its value there."""
    centre, spread = (one.iloc[[mode, other]] for one in _places(outcome, modes))
    if centre.empty:
        one, two = modes.gaussians[mode], modes.gaussians[other]
        return f"other values of {outcome.owners[np.argmax(np.abs(one.mean - two.mean) / one.sd)]}"
    label = (centre.diff().iloc[1].abs() / spread.min()).idxmax()
    return f"{label} {_rounded(centre[label].iloc[0], spread[label].iloc[0])}"


def _rounded(value: Array, sd: Array) -> str:
    """Write values with as many decimals as their smallest sd calls for."""
    decimals = int(np.clip(1 - np.floor(np.log10(np.min(sd) + np.finfo(float).tiny)), 0, 12))
    return str(np.round(value, decimals).tolist())


def one_labelling(outcome: Outcome) -> Cause | None:
    """Say that the draws show one of several images that are all alike."""
    if not (found := outcome.estimate.relabelled):
        return None
    kind = "permutation" if any(one.kind == "permutation" for one in found) else "sign"
    moved = some(outcome.owners[np.unique(np.concatenate([one.moved for one in found]))])
    can, which = IMAGES[kind]
    return Cause(
        f"the variables {moved} {can} without changing the posterior", f"the result is for {which}"
    )


def unfinished_search(outcome: Outcome, more_evals: int) -> Cause | None:
    """Say that modes may be missing."""
    estimate = outcome.estimate
    if estimate.modes is None or estimate.modes.is_complete:
        return None
    what = "the search for other modes did not come to an end"
    if not estimate.settings.refine:
        return Cause(what, f"go further with {outcome.call_again(REFINED)}")
    if estimate.effort.is_short_of_time:
        return Cause(what, "raise max_time")
    again = outcome.call_again(f"max_evals={more_evals:_}")
    return Cause(what, f"accept a local answer with restarts=0, or search further with {again}")
