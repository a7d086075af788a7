"""Run sequential searches side by side, so that their evaluations form batches."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pymc_vbdiag.core.arrays import Array

T = TypeVar("T")
# A search yields rows of points, is sent their values, and returns its result.
Search: TypeAlias = Generator[Array, Array, T]


def in_step(searches: Sequence[Search[T]], evaluate: Callable[[Array], Array]) -> list[T]:
    """Return the searches' results, evaluating the next points of all of them in one call."""
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        asked = {}
        for i, answer in answers.items():
            try:
                asked[i] = searches[i].send(answer)
            except StopIteration as end:
                results[i] = end.value
        if not asked:
            return [results[i] for i in range(len(searches))]
        values, ends = (
            evaluate(np.vstack([*asked.values()])),
            np.cumsum([*map(len, asked.values())]),
        )
        answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))
