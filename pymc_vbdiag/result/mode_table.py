"""Read the modes of a stored result: their shares, their places and their draws."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.arviz_compat import get_group

# A share below this is written as a bound, since its digits would be noise.
LEAST_SHARE = 0.001


def mode_table(result: Any) -> pd.DataFrame:
    """Return `mass`, `mcse_mass`, and `centre` and `spread` by element, in a row for each mode.

    The index is the mode's number. The table is empty unless there are several modes.
    """
    if (group := get_group(result, "modes")) is None:
        return pd.DataFrame()
    columns = {("mass", ""): group["mass"].values, ("mcse_mass", ""): np.nan}
    if "mcse_mass" in group:
        columns["mcse_mass", ""] = group["mcse_mass"].values
    tables = [pd.DataFrame(columns)]
    # Beyond the elements that the group places, a parameter without a transform is its own element.
    for name, flat in (("centre", "mean"), ("spread", "sd")):
        places = [group[one].to_pandas() for one in (name, flat) if one in group]
        both = pd.concat([one.reset_index(drop=True) for one in places], axis=1)
        is_element = [not label.partition("[")[0].endswith("__") for label in both]
        tables.append(
            pd.concat({name: both.loc[:, ~both.columns.duplicated() & is_element]}, axis=1)
        )
    # Earlier releases listed the relabellings of a mixture among the modes.
    table = pd.concat(tables, axis=1)[~group["relabelling"].values.astype(bool)]
    return table if len(table) > 1 else pd.DataFrame()


def separating_elements(modes: pd.DataFrame) -> list[str]:
    """Return the elements in which some modes lie apart, the clearest first."""
    if "centre" not in modes:
        return []
    centre, spread = modes["centre"], modes["spread"]
    distance = (centre.max() - centre.min()) / (spread.max() + spread.min())
    return list(distance[distance > 1].sort_values(ascending=False, kind="stable").index)


def mode_numbers(result: Any) -> Array | None:
    """Return the mode of each corrected draw; None in a result that does not say."""
    if (group := get_group(result, "sample_stats")) is None or "mode" not in group:
        return None
    return np.asarray(group["mode"].transpose("chain", "draw").values).ravel()


def as_percent(share: float) -> str:
    """Write a mode's share, which rounding must make neither none nor all of the mass."""
    if share < LEAST_SHARE:
        return f"<{LEAST_SHARE:.1%}"
    if share > 1 - LEAST_SHARE:
        return f">{1 - LEAST_SHARE:.1%}"
    return f"{share:.0%}" if 0.01 < share < 0.99 else f"{share:.1%}"
