"""Sort draws by mode, and find where each mode's share is to be written."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.result.mode_table import mode_numbers, mode_table, separating_elements

# A gap between sorted values is held against the range of this many on each side,
NEIGHBOURS = 10
# and parts them if it is this many times as wide: about four sds, between two normals.
GAP_RATIO = 2.0
# Fewer draws than this do not show a mode's width, so the stored one is used.
MIN_DRAWS = 10
# More shares than this do not fit into a panel.
MAX_SHARES = 6
# A view holds this many of a mode's sds each way.
REACH = 3.0


class Places(NamedTuple):
    """The modes as some elements show them: `centres` and `spreads` are ``(mode, element)``."""

    shares: Array
    centres: Array
    spreads: Array

    def spans(self, side: int) -> list[Array]:
        """Return the range of each mode along one element."""
        reach = REACH * self.spreads[:, [side]] * [-1, 1]
        return list(self.centres[:, [side]] + reach)

    def distinct(self) -> tuple[Array, Array]:
        """Return the heaviest shares and their centres, after joining modes that coincide here."""
        gaps = np.abs(self.centres[:, None] - self.centres)
        overlap = (gaps <= self.spreads[:, None] + self.spreads).all(axis=2)
        count, groups = connected_components(overlap, directed=False)
        if count < 2:
            return self.shares[:0], self.centres[:0]
        shares = np.bincount(groups, self.shares)
        heaviest = [np.argmax(np.where(groups == group, self.shares, -1)) for group in range(count)]
        order = np.argsort(-shares, kind="stable")[:MAX_SHARES]
        return shares[order], self.centres[heaviest][order]


class Modes:
    """A result's modes, as the plots need them. It is false if there is only one."""

    def __init__(self, result: Any) -> None:
        self._table, self._numbers = mode_table(result), mode_numbers(result)

    def __len__(self) -> int:
        """Count the modes, if there are several."""
        return len(self._table)

    def separating_first(self, elements: pd.DataFrame) -> pd.DataFrame:
        """Put first the rows of an `element_table` that tell the modes apart."""
        is_separating = elements.index.isin(separating_elements(self._table))
        return elements.iloc[np.argsort(~is_separating, kind="stable")]

    def split(self, draws: Array, *, are_corrected: bool) -> list[Array]:
        """Return the finite draws, which are rows, in a part for each mode; the largest first."""
        is_finite = np.asarray(np.isfinite(draws).all(axis=1))
        draws = draws[is_finite]
        if not self:
            numbers = np.zeros(len(draws), dtype=int)
        elif are_corrected and self._has_numbers(len(is_finite)):
            numbers = np.asarray(self._numbers)[is_finite]
        else:
            sides = np.column_stack([_clusters(values) for values in draws.T])
            numbers = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
        parts = [draws[numbers == number] for number in np.unique(numbers)]
        return sorted(parts, key=len, reverse=True)

    def places(self, draws: Array, labels: list[str]) -> Places:
        """Locate the modes by their corrected draws or, if those are few, as the result does."""
        centres, spreads = (
            self._table.reindex(columns=[(name, label) for label in labels]).to_numpy(float, True)
            for name in ("centre", "spread")
        )
        if self._has_numbers(len(draws)):
            for row, number in enumerate(self._table.index):
                own = draws[(self._numbers == number) & np.isfinite(draws).all(axis=1)]
                if len(own) >= (MIN_DRAWS if np.isfinite(centres[row]).all() else 1):
                    # Quantiles, since a long tail would make one mode's sd cover the others.
                    low, centres[row], high = np.quantile(own, [0.16, 0.5, 0.84], axis=0)
                    spreads[row] = np.minimum(centres[row] - low, high - centres[row])
        known = np.isfinite(centres + spreads).all(axis=1)
        shares = self._table["mass"].to_numpy() if self else np.empty(0)
        return Places(shares[known], centres[known], spreads[known])

    def _has_numbers(self, count: int) -> bool:
        return self._numbers is not None and len(self._numbers) == count


def modes_note(result: Any, remark: str) -> str:
    """Return a line on what several modes mean for a plot; empty if there is only one."""
    # Before the draws held every mode, a result described that of the fit alone.
    table = mode_table(result)
    if table.empty or table["mcse_mass"].isna().all():
        return "Within one of several modes" * (not table.empty)
    return f"{len(table)} modes: {remark}"


def _clusters(values: Array) -> Array:
    """Give one number to all the values that no wide gap parts."""
    distinct, m = np.unique(values), NEIGHBOURS
    left = np.arange(m, len(distinct) - m - 1)
    gaps = distinct[left + 1] - distinct[left]
    around = distinct[left + 1 + m] - distinct[left - m] - gaps
    return np.searchsorted(distinct[left[gaps > GAP_RATIO * around]], values)
