"""One chain of nutpie's sampler, which runs only while it is asked to.

nutpie calls the density from a thread of its own, and cannot be stopped at an exact count of
evaluations, nor extended once it has ended. So the chain is started with more draws than it will
need, and waits inside its callbacks between calls of `Chain.run`. Python runs once for each draw,
and not between the steps of a trajectory.
"""

import ctypes
import dataclasses
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from nutpie import sample
from nutpie.compile_pymc import CompiledPyMCModel

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.memory import free_address_space, share_arenas_if_limited
from pymc_vbdiag.jit.kernel import Code, aligned_zeros
from pymc_vbdiag.samplers.chains.pullback import Evaluation, Pullback

MAX_RESERVED_DRAWS = 25_000
# nutpie reserves arrays for all its draws, even if it stores nothing in them. That is only address
# space, but the process is aborted if a ulimit or the kernel refuses it.
MAX_RESERVED_BYTES = 320_000_000
# There are about ten such arrays, of draws by parameters.
RESERVED_BYTES_PER_VALUE = 80
FEWEST_RESERVED_DRAWS = 500
# A chain takes this share of the address space that is left,
RESERVED_SHARE = 1 / 16
# or up to this one if that would hold too few draws.
MAX_RESERVED_SHARE = 1 / 2
# The stacks of a sampler's five threads, and its other small needs.
SAMPLER_BYTES = 20_000_000
# How often a waiting caller reports the evaluations, and looks whether the sampler has given up.
POLL_SECONDS = 0.1
# Beside a trajectory, nutpie evaluates up to a hundred or so points to choose a step size.
SPARE_ROWS = 256
MAX_NOTED_FAILURES = 16
# A closed chain diverges at once, and so reaches the place where nutpie can cancel it. A fatal
# status would end in a panic.
FINE, DIVERGENT = 0, 1

# The integers that the density shares with Python. It may go on while `evals` is below `limit`.
EVALS, LIMIT, USED_ROWS, ROW_COUNT, ROWS, WORKSPACE, KERNEL, WAIT = range(8)
# Each evaluation since the last draw fills a row: the two values, then the position and the three
# other vectors of an `Evaluation`.
_DENSITY = f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define i64 @density(i64 %dim, ptr %position, ptr %slope.out, ptr %value.out, ptr %state) {{
entry:
  %evals.at = getelementptr i64, ptr %state, i64 {EVALS}
  %limit.at = getelementptr i64, ptr %state, i64 {LIMIT}
  %used.at = getelementptr i64, ptr %state, i64 {USED_ROWS}
  %count.at = getelementptr i64, ptr %state, i64 {ROW_COUNT}
  %rows.at = getelementptr i64, ptr %state, i64 {ROWS}
  %workspace.at = getelementptr i64, ptr %state, i64 {WORKSPACE}
  %kernel.at = getelementptr i64, ptr %state, i64 {KERNEL}
  %wait.at = getelementptr i64, ptr %state, i64 {WAIT}
  %evals = load i64, ptr %evals.at
  %limit = load volatile i64, ptr %limit.at
  %may = icmp slt i64 %evals, %limit
  br i1 %may, label %evaluate, label %pause
pause:
  %wait = load ptr, ptr %wait.at
  %goes.on = call i64 %wait()
  %is.closed = icmp ne i64 %goes.on, {FINE}
  br i1 %is.closed, label %closed, label %evaluate
closed:
  ret i64 {DIVERGENT}
evaluate:
  %used = load i64, ptr %used.at
  %count = load i64, ptr %count.at
  %rows = load ptr, ptr %rows.at
  %index = urem i64 %used, %count
  %vectors = mul i64 %dim, 4
  %length = add i64 %vectors, 2
  %offset = mul i64 %index, %length
  %value = getelementptr double, ptr %rows, i64 %offset
  %model.value = getelementptr double, ptr %value, i64 1
  %kept = getelementptr double, ptr %value, i64 2
  %slope = getelementptr double, ptr %kept, i64 %dim
  %point = getelementptr double, ptr %slope, i64 %dim
  %gradient = getelementptr double, ptr %point, i64 %dim
  %workspace = load ptr, ptr %workspace.at
  %kernel = load ptr, ptr %kernel.at
  call void %kernel(ptr %workspace, i64 1, ptr %position,
                    ptr %value, ptr %slope, ptr %model.value, ptr %point, ptr %gradient)
  %bytes = mul i64 %dim, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %kept, ptr %position, i64 %bytes, i1 false)
  call void @llvm.memcpy.p0.p0.i64(ptr %slope.out, ptr %slope, i64 %bytes, i1 false)
  %found = load double, ptr %value
  store double %found, ptr %value.out
  %more.used = add i64 %used, 1
  store i64 %more.used, ptr %used.at
  %more.evals = add i64 %evals, 1
  store i64 %more.evals, ptr %evals.at
  %is.impossible = fcmp uno double %found, 0.0
  %status = zext i1 %is.impossible to i64
  ret i64 %status
}}
"""
_WAIT = ctypes.CFUNCTYPE(ctypes.c_int64)
_EXPAND = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * 2, *[ctypes.c_void_p] * 3)

_EVALUATE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
# Chains that run side by side report to one target.
_SETTLING = threading.Lock()
_ENDED = SimpleNamespace(cancel=lambda: None, wait=lambda timeout: None)


class Tuning(NamedTuple):
    """The draws of warm-up, the most doublings of a trajectory, and the target acceptance rate."""

    tune: int
    max_depth: int
    target_accept: float


class Draws(NamedTuple):
    """Positions with their slopes, and the model's points and gradients behind them."""

    positions: Array
    slopes: Array
    points: Array
    gradients: Array


class SamplerFailed(RuntimeError):
    """nutpie ended a chain on its own, as it does when it finds no usable step."""


class Chain:
    """A chain from a possible `start`.

    Attributes
    ----------
    draws : int
        How many it has made since its warm-up; negative during that.
    max_draws : int
        How many it can make.
    pending : list
        The fields of `Draws` for each of those that the caller has not removed.
    """

    def __init__(self, density: Pullback, start: Array, tuning: Tuning, seed: int) -> None:
        self._density, self._position_type = density, ctypes.c_double * len(start)
        self.draws, self._wanted, self._settled = -tuning.tune, 0, 0
        self.max_draws = _reserved_draws(len(start), tuning.tune)
        self.pending, self._failures = list[Array](), list[Array]()
        self._chain_turn, self._caller_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._is_closed, self._last = False, np.empty((0, 0))
        self._rows = np.empty((2**tuning.max_depth + SPARE_ROWS, 2 + 4 * len(start)))
        self._has_lost_draw = False
        self._callbacks = _WAIT(self._pause), _EXPAND(self._expand), _EVALUATE(self._evaluate)
        wait, expand, evaluate = (ctypes.cast(f, ctypes.c_void_p).value for f in self._callbacks)
        self._state = np.array([0, 0, 0, len(self._rows), self._rows.ctypes.data, 0, 0, wait])
        if density.kernel is not None:
            self._workspace = aligned_zeros(density.kernel.workspace_size)
            self._state[[WORKSPACE, KERNEL]] = self._workspace.ctypes.data, density.kernel.address
            evaluate = _density_code().address("density")
        self._sampler: Any = sample(
            _as_model(start, evaluate, expand, self._state),
            draws=self.max_draws + 1,
            tune=tuning.tune,
            chains=1,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
            maxdepth=tuning.max_depth,
            target_accept=tuning.target_accept,
        )
        self._tune = tuning.tune
        self._await_turn(lambda: None)

    def run(
        self, draws: int, max_evals: float, meanwhile: Callable[[], None] = lambda: None
    ) -> None:
        """Go on until there are so many draws in all, or for `max_evals` evaluations.

        Every now and then `meanwhile` is called, which may raise to leave the chain for good.
        """
        self._wanted = min(draws, self.max_draws)
        if self.draws < self._wanted and max_evals >= 1:
            self._state[LIMIT] = self._state[EVALS] + int(min(max_evals, 2**53))
            self._chain_turn.release()
            self._await_turn(meanwhile)

    def statistics(self) -> tuple[Array, Array]:
        """Return for each draw whether its trajectory diverged, and whether it was cut short."""
        if self.draws <= 0:
            return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        (stats,) = self._sampler.inspect().get_arrow_trace()[1]
        diverged, is_cut = (
            stats.column(name).to_numpy()[self._tune :]
            for name in ("diverging", "maxdepth_reached")
        )
        return diverged, is_cut

    def close(self) -> None:
        """End the chain's thread."""
        self._is_closed, self._state[LIMIT] = True, 0
        self._chain_turn.release()
        with suppress(RuntimeError, ValueError):
            self._sampler.cancel()
        # The callbacks refer to this chain, so only the garbage collector would free the trace.
        self._sampler = _ENDED
        # Another thread may still be waiting for this chain.
        self._caller_turn.release()

    def _await_turn(self, meanwhile: Callable[[], None]) -> None:
        while not self._caller_turn.acquire(timeout=POLL_SECONDS):
            self._settle()
            meanwhile()
            try:
                self._sampler.wait(timeout=1e-3)
            except TimeoutError:
                continue
            except (RuntimeError, ValueError) as error:
                raise SamplerFailed(str(error)) from error
            raise SamplerFailed("The chain ended early.")
        self._settle()

    def _settle(self) -> None:
        if self._has_lost_draw:
            raise RuntimeError(
                f"nutpie {version('nutpie')} returned a draw at which it had not evaluated the log "
                "density. Please report this, and meanwhile install an earlier nutpie."
            )
        evals, failures = int(self._state[EVALS]), self._failures[:]
        del self._failures[: len(failures)]
        found = None
        if failures:
            rows = np.array(failures)
            _, slope, point, gradient = np.split(rows[:, 2:], 4, axis=1)
            found = Evaluation(rows[:, 0], slope, rows[:, 1], point, gradient)
        with _SETTLING:
            self._settled, new = evals, evals - self._settled
            self._density.settle(new, found)

    def _pause(self) -> int:
        """Hand over to the caller, and wait for the next turn."""
        if not self._is_closed:
            self._caller_turn.release()
            self._chain_turn.acquire()
        return DIVERGENT if self._is_closed else FINE

    def _evaluate(self, dim: int, position: int, slope: int, value: int, state: int) -> int:
        """Do what `_DENSITY` does, for a density without a kernel."""
        if self._state[EVALS] >= self._state[LIMIT] and self._pause() != FINE:
            return DIVERGENT
        at = np.array(self._position_type.from_address(position))
        found, row = self._density.by_numpy(at), self._state[USED_ROWS] % len(self._rows)
        self._rows[row] = np.r_[found.value, found.model_value, at, found.slope, *found[3:]]
        self._position_type.from_address(slope)[:] = found.slope.tolist()
        ctypes.c_double.from_address(value).value = float(found.value)
        self._state[[EVALS, USED_ROWS]] += 1
        return DIVERGENT if np.isnan(found.value) else FINE

    def _expand(self, dim: int, size: int, position: int, out: int, state: int) -> int:
        """Find a draw among the evaluations since the last, and pause once there are enough."""
        if self._is_closed or self._density.has_failed:
            self._state[LIMIT] = 0
            return FINE
        rows, drawn = (
            self._rows[: self._state[USED_ROWS]],
            self._position_type.from_address(position),
        )
        for index in (rows[:, 2] == drawn[0]).nonzero()[0]:
            if rows[index, 2 : 2 + dim].tobytes() == bytes(drawn):
                self._last = rows[index, 2:].reshape(4, dim).copy()
                break
        else:
            # A trajectory may end where it began, which was evaluated for an earlier draw.
            if self._last[:1].tobytes() != bytes(drawn):
                self._has_lost_draw, self._wanted = True, self.draws
        if (failed := np.isnan(rows[:, 0])).any() and len(self._failures) < MAX_NOTED_FAILURES:
            self._failures.extend(rows[failed])
        self._state[USED_ROWS] = 0
        self.draws += 1
        if self.draws > 0:
            self.pending.append(self._last)
        if self.draws >= self._wanted:
            # The next evaluation waits, by when nutpie has stored this draw's statistics.
            self._state[LIMIT] = 0
        return FINE


def _reserved_draws(dim: int, tune: int) -> int:
    """Return how many draws to ask nutpie for; raise if it would abort for want of room."""
    share_arenas_if_limited()
    room, per_draw = free_address_space(), RESERVED_BYTES_PER_VALUE * dim
    wanted = min(MAX_RESERVED_BYTES, RESERVED_SHARE * room) // per_draw
    draws = int(np.clip(wanted, FEWEST_RESERVED_DRAWS, MAX_RESERVED_DRAWS))
    if SAMPLER_BYTES + per_draw * (tune + draws) > MAX_RESERVED_SHARE * room:
        raise SamplerFailed("The address space has no room for a chain.")
    return draws


@cache
def _density_code() -> Code:
    return Code(_DENSITY)


def _as_model(
    start: Array, evaluate: int | None, expand: int | None, state: Array
) -> CompiledPyMCModel:
    """Present two C functions as nutpie's compiled model, of which it needs only a few fields."""
    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    return CompiledPyMCModel(
        **fields
        | {
            "compiled_logp_func": SimpleNamespace(address=evaluate),
            "compiled_expand_func": SimpleNamespace(address=expand),
            "initial_point_func": lambda *seed, **options: start.copy(),
            "user_data": state,
            "_n_dim": len(start),
            "n_expanded": 1,
            "shape_info": (["unused"], [slice(0, 1)], [(1,)]),
        }
    )
