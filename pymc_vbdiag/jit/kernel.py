"""A compiled program, as a function of rows of NumPy arrays."""

import ctypes
import threading
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from math import prod
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from pymc_vbdiag.jit.arrays import Array, Pool
from pymc_vbdiag.jit.assembly import Assembly
from pymc_vbdiag.jit.callbacks import interrupts_deferred
from pymc_vbdiag.jit.program import LANES, MAX_REACH, Program, Traced, Value
from pymc_vbdiag.jit.schedule import Fused, Repeated, Step, schedule, stored_buffers
from pymc_vbdiag.jit.statements import Buffer, Operand, Product
from pymc_vbdiag.jit.symbols import host_machine

# LLVM's time grows faster than the length of a function.
MAX_STAGE_STATEMENTS = 300
# A smaller matrix stays in the processor's cache, so that many vectors at once would gain little.
MIN_SHARED_ENTRIES = 200_000
# With fewer columns or rows, the work on the result outweighs the product.
MIN_SHARED_SIDE = 8
# Fewer points than this gain nothing from sharing a matrix product.
MIN_CHUNK = 4
# At most so many points share one,
MAX_CHUNK = 32
# with at most so many values in their workspaces.
MAX_CHUNK_VALUES = 32_000_000
# Fewer operations than this are not worth waking a thread.
MIN_SHARED_WORK = 2_000_000
# More than this in one call would delay a Ctrl-C.
MAX_WORK_AT_ONCE = 1_000_000_000
# A loop that can end early is taken to make this many steps.
USUAL_STEPS = 50


class Place(NamedTuple):
    """Where an input or an output lies while a program runs."""

    start: Operand
    shape: tuple[int, ...]


class Code:
    """The machine code of an LLVM module, which lives as long as this object."""

    def __init__(self, text: str) -> None:
        module = llvm.parse_assembly(text)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, host_machine())
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Return where a function begins."""
        return self._engine.get_function_address(name)


class Kernel:
    """Maps a row of each input to a row of each output, without Python's lock.

    Any number of threads may call it at once. A pickled one is compiled again where it arrives.

    Attributes
    ----------
    address : int
        That of the C function ``rows(workspace, count, *inputs, *outputs)``.
    workspace_size : int
        The number of doubles that this takes as its workspace.
    work : int
        About how many operations on doubles one row takes.
    chunk_size : int
        How many rows are worth running in step; 1 without a large matrix.
    runs_python : bool
        Whether some step does, and so takes the lock for a while.
    """

    def __init__(
        self, steps: list[Step], inputs: list[Place], outputs: list[Place], runs_python: bool
    ) -> None:
        self._steps, self._inputs, self._outputs = steps, inputs, outputs
        self.runs_python = runs_python
        self._offsets, self.workspace_size = _lay_out(steps, [*inputs, *outputs])
        self.work = _work(steps)
        assembly, self._stages = Assembly(self._offsets), _stages(steps)
        names = [f"stage{i}" for i in range(len(self._stages))]
        for name, own in zip(names, self._stages, strict=True):
            assembly.add_stage(name, own)
        ends = ([(one.start, prod(one.shape)) for one in own] for own in (inputs, outputs))
        assembly.add_rows(names, *ends)
        self._code, self._c_functions = Code(assembly.text), assembly.c_functions
        self.address, *self._stage_addresses = map(self._code.address, ["rows", *names])
        pointers = [ctypes.c_void_p] * (len(inputs) + len(outputs))
        self._rows = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, *pointers)(
            self.address
        )
        self.chunk_size = 1
        if any(map(_is_shared, steps)) and not runs_python:
            self.chunk_size = int(np.clip(MAX_CHUNK_VALUES // self.workspace_size, 1, MAX_CHUNK))
        self._local = threading.local()

    @classmethod
    def of(cls, inputs: Sequence[Traced], outputs: Sequence[Value]) -> "Kernel":
        """Compile what leads from some empty arrays to others of their program."""
        program = inputs[0].program
        ends = [
            [Place(one.address, one.shape) for one in map(program.trace, own)]
            for own in (inputs, outputs)
        ]
        steps = schedule(program.statements, [one.start.buffer for one in ends[1]])
        return cls(steps, ends[0], ends[1], program.runs_python)

    def __reduce__(self) -> tuple:
        return type(self), (self._steps, self._inputs, self._outputs, self.runs_python)

    def __call__(
        self, *arrays: Array, chunks: Array | None = None, threads: Pool | None = None
    ) -> list[Array]:
        """Return the outputs for rows of the inputs, with the same bits on any `threads`.

        The rows between consecutive `chunks`, at most `chunk_size`, run in step, so that each large
        matrix is read once for them all. The products then round differently.
        """
        inputs, outputs = self._prepare(arrays)
        count, workers = len(inputs[0]), threads.count if threads else 1
        if chunks is not None and self.chunk_size > 1:
            run, edges = self._run_in_step, chunks.tolist()
        elif (work := count * self.work) < MIN_SHARED_WORK:
            self._run_in_turn(inputs, outputs)
            return outputs
        else:
            parts = min(workers * (1 + work // (workers * MAX_WORK_AT_ONCE)), count)
            run, edges = self._run_in_turn, [i * count // parts for i in range(parts + 1)]

        def run_part(rows: slice) -> None:
            run([one[rows] for one in inputs], [one[rows] for one in outputs])

        list((threads.map if threads else map)(run_part, list(map(slice, edges[:-1], edges[1:]))))
        return outputs

    def _run_in_turn(self, inputs: list[Array], outputs: list[Array]) -> None:
        if count := len(inputs[0]):
            if not hasattr(self._local, "address"):
                self._local.workspace = aligned_zeros(self.workspace_size)
                self._local.address = self._local.workspace.ctypes.data
            addresses = [one.ctypes.data for one in inputs + outputs]
            with interrupts_deferred() if self.runs_python else nullcontext():
                self._rows(self._local.address, count, *addresses)

    def _run_in_step(self, inputs: list[Array], outputs: list[Array]) -> None:
        if len(inputs[0]) < MIN_CHUNK:
            self._run_in_turn(inputs, outputs)
            return
        if not hasattr(self._local, "workspaces"):
            self._local.workspaces = aligned_zeros(self.chunk_size * self.workspace_size)
        workspaces = self._local.workspaces.reshape(self.chunk_size, -1)[: len(inputs[0])]

        def columns(start: Operand, size: int) -> Array:
            if (data := start.buffer.data) is not None:
                return np.tile(data.ravel()[start.start :][:size], (len(workspaces), 1))
            return workspaces[:, self._offsets[start.buffer] + start.start :][:, :size]

        for place, values in zip(self._inputs, inputs, strict=True):
            columns(place.start, prod(place.shape))[:] = values.reshape(len(values), -1)
        for i, (first, *_) in enumerate(self._stages):
            if isinstance(first, Product) and _is_shared(first):
                out = columns(Operand(first.out), len(first.matrix))
                np.matmul(columns(first.vector, first.matrix.shape[1]), first.matrix.T, out=out)
            else:
                stage = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._stage_addresses[i])
                for workspace in workspaces:
                    stage(workspace.ctypes.data)
        for place, values in zip(self._outputs, outputs, strict=True):
            values[:] = columns(place.start, prod(place.shape)).reshape(values.shape)

    def trace(self, *inputs: Traced) -> list[Traced]:
        """Call this kernel from another program, whose own kernel must not outlive it."""
        if [one.shape for one in inputs] != [one.shape for one in self._inputs]:
            raise ValueError(f"Expected the kernel's shapes, got {[one.shape for one in inputs]}.")
        program, sizes = inputs[0].program, [prod(one.shape) for one in self._outputs]
        out = program.empty([self.workspace_size + sum(sizes)])
        edges = np.cumsum([self.workspace_size, *sizes]).tolist()
        starts = [one.address for one in inputs] + [Operand(out.buffer, at) for at in edges[:-1]]
        program.runs_python |= self.runs_python
        program.call(out, "indirect", self.address, out.address, 1, *starts)
        return [
            out.at(start + np.arange(size).reshape(one.shape))
            for start, size, one in zip(edges, sizes, self._outputs, strict=False)
        ]

    def _prepare(self, arrays: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        count = len(arrays[0])
        # Machine code would read beyond an array that is too short.
        if [one.shape for one in arrays] != [(count, *one.shape) for one in self._inputs]:
            raise ValueError(
                f"Expected rows of the shapes {[one.shape for one in self._inputs]}, got arrays of "
                f"the shapes {[one.shape for one in arrays]}."
            )
        inputs = [np.ascontiguousarray(one, dtype=float) for one in arrays]
        return inputs, [np.empty((count, *one.shape)) for one in self._outputs]


def is_available() -> bool:
    """Return whether LLVM can make machine code here; a host may forbid executable memory."""
    point = Program().empty([LANES])
    try:
        return bool(
            Kernel.of([point], [point.apply("exp").sum()])(np.zeros((1, LANES)))[0] == LANES
        )
    except Exception:
        return False


def aligned_zeros(size: int) -> Array:
    """Return doubles of which each `LANES` share a line of the processor's cache."""
    padded = np.zeros(size + LANES)
    return padded[-padded.ctypes.data // 8 % LANES :][:size]


def _lay_out(steps: list[Step], ends: list[Place]) -> tuple[dict[Buffer, int], int]:
    """Return the offset of each buffer that is kept in the workspace, and their total size."""
    offsets, size = {}, 0
    for buffer in dict.fromkeys([*(one.start.buffer for one in ends), *stored_buffers(steps)]):
        if buffer.data is None:
            offsets[buffer] = size
            size += LANES if buffer.is_pointer else -(-buffer.size // LANES) * LANES
    # A loop that starts in the middle of the last buffer reads beyond its padding.
    return offsets, size + MAX_REACH


def _is_shared(step: Step) -> bool:
    if not isinstance(step, Product) or step.vector.buffer.is_pointer:
        return False
    return step.matrix.size >= MIN_SHARED_ENTRIES and min(step.matrix.shape) >= MIN_SHARED_SIDE


def _stages(steps: list[Step]) -> list[list[Step]]:
    """Cut the steps into functions; the product with a large matrix is one of its own."""
    stages: list[list[Step]] = []
    room = 0
    for step in steps:
        if room <= 0 or _is_shared(step):
            stages.append([])
            room = 0 if _is_shared(step) else MAX_STAGE_STATEMENTS
        stages[-1].append(step)
        room -= len(step.statements) if isinstance(step, Fused) else 1
    return stages


def _work(steps: list[Step]) -> int:
    def costs() -> Iterator[Any]:
        for step in steps:
            if isinstance(step, Repeated):
                count = step.count if step.goes_on is None else min(step.count, USUAL_STEPS)
                yield count * _work(step.steps)
            elif isinstance(step, Fused):
                yield max(step.size, LANES) * len(step.statements)
            else:
                yield sum(buffer.size for buffer in set(step.reads))

    return sum(costs())
