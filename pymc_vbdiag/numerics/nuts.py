"""One chain of nutpie's sampler, which runs only while it is asked to.

nutpie calls the density from a thread of its own, and cannot be stopped at an exact count of
evaluations, nor extended once it has ended. So the chain is started with more draws than it will
need, and waits inside the density between calls of `Chain.run`. Only one thread ever works.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from nutpie import sample
from nutpie.compiled_pyfunc import from_pyfunc

from pymc_vbdiag.core.arrays import Array

MAX_DRAWS = 25_000
# How often a waiting caller looks whether the sampler has given up.
POLL_SECONDS = 0.25


class Evaluation(NamedTuple):
    """A position with its log density and slope, and the model's point and gradient behind them."""

    position: Array
    value: float
    slope: Array
    point: Array
    gradient: Array


class Tuning(NamedTuple):
    """The draws of warm-up, the most doublings of a trajectory, and the target acceptance rate."""

    tune: int
    max_depth: int
    target_accept: float


class SamplerFailed(RuntimeError):
    """nutpie ended a chain on its own, as it does when it finds no usable step."""


class Chain:
    """A chain from a possible `start`, which hands each draw after its warm-up to `keep`.

    Attributes
    ----------
    draws : int
        How many it has made since its warm-up; negative during that.
    """

    def __init__(
        self,
        density: Callable[[Array], Evaluation],
        start: Array,
        tuning: Tuning,
        seed: int,
        keep: Callable[[Evaluation], None],
    ) -> None:
        self._density, self._keep = density, keep
        self.draws, self._wanted, self._evals_left = -tuning.tune, 0, 0.0
        self._chain_turn, self._caller_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._is_closed, self._error = False, list[BaseException]()
        # The evaluations since the last draw, one of which becomes the next.
        self._visited: dict[bytes, Evaluation] = {}
        model = from_pyfunc(
            len(start),
            lambda: self._logp,
            lambda *seeds: self._expand,
            [np.dtype("float64")],
            [(1,)],
            ["unused"],
            make_initial_point_fn=lambda seed: start.copy(),
        )
        self._sampler: Any = sample(
            model,
            draws=MAX_DRAWS + 1,
            tune=tuning.tune,
            chains=1,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            maxdepth=tuning.max_depth,
            target_accept=tuning.target_accept,
        )
        self._await_turn()

    def run(self, draws: int, max_evals: float) -> None:
        """Go on until there are so many draws in all, or for `max_evals` evaluations."""
        self._wanted, self._evals_left = min(draws, MAX_DRAWS), max_evals
        self._chain_turn.release()
        self._await_turn()

    def statistics(self) -> tuple[Array, Array]:
        """Return for each draw whether its trajectory diverged, and whether it was cut short."""
        if self.draws <= 0:
            return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        found = self._sampler.inspect()["sample_stats"]
        return found["diverging"].values[0], found["maxdepth_reached"].values[0]

    def close(self) -> None:
        """End the chain's thread."""
        self._is_closed = True
        self._chain_turn.release()
        with suppress(RuntimeError, ValueError):
            self._sampler.cancel()

    def _await_turn(self) -> None:
        while not self._caller_turn.acquire(timeout=POLL_SECONDS):
            try:
                self._sampler.wait(timeout=1e-3)
            except TimeoutError:
                continue
            except RuntimeError as error:
                raise SamplerFailed(str(error)) from error
            raise SamplerFailed("The chain ended early.")
        if self._error:
            raise self._error.pop()

    def _logp(self, position: Array) -> tuple[float, Array]:
        while not self._is_closed:
            if self._evals_left >= 1 and self.draws < self._wanted:
                # An exception must not reach nutpie, where it would end in a panic.
                try:
                    return self._evaluate(position.copy())
                except BaseException as error:
                    self._error.append(error)
            self._caller_turn.release()
            self._chain_turn.acquire()
        # A standard normal lets the sampler reach the place where it can be cancelled.
        return -float(position @ position) / 2, -position

    @np.errstate(all="ignore")
    def _evaluate(self, position: Array) -> tuple[float, Array]:
        self._evals_left -= 1
        found = self._density(position)
        self._visited[position.tobytes()] = found
        return float(found.value), np.ascontiguousarray(found.slope)

    def _expand(self, position: Array) -> dict[str, Array]:
        if not self._is_closed:
            found = self._visited[key := position.tobytes()]
            self._visited = {key: found}
            self.draws += 1
            if self.draws > 0:
                self._keep(found)
        return {"unused": np.zeros(1)}
