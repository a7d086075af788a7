"""Labels for the elements of variables, and errors for unknown names."""

import difflib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def element_labels(name: str, shape: tuple[int, ...], coords: Sequence[Any]) -> list[str]:
    """Label each element as ``beta[age]``; by position where coords are missing or repeat."""
    if not shape:
        return [name]
    axes = []
    for length, values in itertools.zip_longest(shape, coords[: len(shape)]):
        texts = [] if values is None else label_texts(values)
        axes.append(texts if len(set(texts)) == len(texts) == length else map(str, range(length)))
    return [f"{name}[{position}]" for position in map(", ".join, itertools.product(*axes))]


def label_texts(values: Any) -> list[str]:
    """Return coords as text."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        return list(map(str, values.tolist()))
    if len(values) and isinstance(values[0], np.datetime64):
        return [str(text) for text in np.datetime_as_string(values, unit="auto")]
    return [str(value).removesuffix(" 00:00:00") for value in values]


def require_known(argument: str, given: Iterable[Any], known: Sequence[str]) -> None:
    """Raise for the first unknown name, suggesting the nearest known one."""
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1)
            advice = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise ValueError(
                f"Expected `{argument}` to be among {shortlist(known)}, got {name!r}.{advice}"
            )


def shortlist(names: Sequence[str], most: int = 10) -> str:
    """Join a few names, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
