"""The Ops that repeat something: ``Scan`` and ``ScalarLoop`` over steps, ``Blockwise`` a batch."""

from collections.abc import Callable, Iterator
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_vbdiag.jit.lowering.scalars import inner_scalars
from pymc_vbdiag.jit.program import LANES, Program, Traced
from pymc_vbdiag.jit.statements import Unsupported

Body = Callable[[list[Any]], list[Any]]

# PyTensor counts the steps of a series in 32 bits.
MAX_SERIES_STEPS = 2**31
# Near its pole, the series for the gradient of 2F1 takes a million steps for each element. It is
# cut short, since a rough gradient only slows a check down, while its log density stays exact.
MAX_2F1_STEPS = 1000


class _History(NamedTuple):
    """The rows of a recurrence; step ``t`` reads and writes those at ``t`` plus its taps.

    PyTensor may keep only the last few rows, so the row numbers wrap around.
    """

    rows: Traced
    reads: list[int]
    writes: list[int]


def require_constant(node: Any, *values: Any) -> None:
    """Raise if an index, a shape or a flag varies with the program's inputs."""
    if any(isinstance(value, Traced) for value in values):
        raise Unsupported(f"{node.op} with an argument that varies")


def scan(program: Program, node: Any, inputs: list[Any], body: Body) -> list[Traced]:
    """Run a loop of a fixed length. `body` maps the inner inputs to the inner outputs."""
    info, (steps, *rest) = node.op.info, inputs
    require_constant(node, steps)
    if info.as_while or (steps := int(steps)) < 1:
        raise Unsupported("a loop of unknown length, or of no steps")
    outer = iter(rest)
    sequences = _sequences(program, islice(outer, info.n_seqs), steps)
    histories = list(_histories(program, info, outer))
    carried = [
        _History(program.copy(program.trace(one)[None]), [0], [0])
        for one in islice(outer, info.n_untraced_sit_sot)
    ]
    lengths = list(islice(outer, info.n_nit_sot))
    require_constant(node, *lengths)

    with program.loop(steps) as (step, store):

        def row_number(rows: Traced, tap: int) -> Traced:
            return program.row((np.arange(steps) + tap) % len(rows), step)

        inner = [program.row(one, step) for one in sequences]
        inner += [
            program.row(rows, row_number(rows, tap))
            for rows, reads, _ in (*histories, *carried)
            for tap in reads
        ]
        found = body([*inner, *outer])
        first = sum(len(one.writes) for one in histories)
        collected = [
            _History(program.empty([int(length), *np.shape(row)]), [], [0])
            for length, row in zip(lengths, found[first:], strict=False)
        ]
        writes = [
            (one.rows, tap) for one in (*histories, *collected, *carried) for tap in one.writes
        ]
        for (rows, tap), row in zip(writes, found, strict=True):
            store(rows, row_number(rows, tap), row)
    whole = [one.rows for one in histories[: info.n_mit_mot]]
    whole += [_in_order(one, steps) for one in (*histories[info.n_mit_mot :], *collected)]
    return [*whole, *(one.rows[0] for one in carried)]


def _sequences(program: Program, given: Iterator[Any], steps: int) -> list[Traced]:
    # Gathered here, a sequence is not copied again in each step.
    sequences = [program.copy(program.trace(one)[:steps]) for one in given]
    if any(len(one) < steps for one in sequences):
        raise ValueError(f"Expected sequences of at least {steps} steps.")
    return sequences


def _histories(program: Program, info: Any, outer: Iterator[Any]) -> Iterator[_History]:
    written = [*info.mit_mot_out_slices, *[[0]] * (info.n_mit_sot + info.n_sit_sot)]
    for reads, writes, rows in zip(info.tap_array, written, outer, strict=False):
        first = min(*reads, 0)
        yield _History(
            program.copy(rows), *([tap - first for tap in own] for own in (reads, writes))
        )


def _in_order(history: _History, steps: int) -> Traced:
    """Return the last rows from the oldest on; those that no step has reached are zero."""
    rows, count = history.rows, steps + history.writes[0]
    if count >= len(rows):
        return rows[(np.arange(len(rows)) + count) % len(rows)]
    return rows.program.concatenate([rows[:count], np.zeros((len(rows) - count, *rows.shape[1:]))])


def blockwise(program: Program, ndim: int, inputs: list[Any], core: Body) -> list[Traced]:
    """Apply `core` to each element of the inputs' `ndim` leading axes."""
    batch = np.broadcast_shapes(*(np.shape(one)[:ndim] for one in inputs))
    if not (count := prod(batch)):
        raise Unsupported("an empty batch")

    def stacked(one: Any) -> Traced | None:
        """Return an input with one leading axis; None if it is the same throughout."""
        if prod((shape := np.shape(one))[:ndim]) == 1:
            return None
        whole = program.trace(one).broadcast_to((*batch, *shape[ndim:]))
        return program.copy(whole).reshape([count, *shape[ndim:]])

    stacks = list(map(stacked, inputs))
    with program.loop(count) as (step, store):
        found = core(
            [
                one[(0,) * ndim + (...,)] if stack is None else program.row(stack, step)
                for one, stack in zip(inputs, stacks, strict=True)
            ]
        )
        outputs = [program.empty([count, *np.shape(row)]) for row in found]
        for rows, row in zip(outputs, found, strict=True):
            store(rows, step, row)
    return [rows.reshape([*batch, *rows.shape[1:]]) for rows in outputs]


def scalar_loop(op: Any, inputs: list[Traced]) -> list[Traced]:
    """Iterate each element until it ends, as the series for special functions' gradients do.

    One vector of elements runs at a time, so that a slow element holds up only its neighbours.
    """
    program, shape = inputs[0].program, np.broadcast_shapes(*(one.shape for one in inputs))
    size, count = prod(shape), len(op.outputs) - op.is_while
    if not size:
        return [program.trace(np.empty(shape))] * len(op.outputs)
    width = min(size, LANES)
    padded = np.minimum(np.arange(-(-size // width) * width), size - 1).reshape(-1, width)

    def of_vector(values: list[Traced]) -> list[Traced]:
        steps, *start = values[: 1 + count]

        def step(state: list[Traced]) -> tuple[list[Traced], Traced]:
            *carried, has_ended, left = state
            is_active = (left > 0) * has_ended.apply("eq", 0.0)
            new = inner_scalars(op, [*carried, *values[1 + count :]])
            pairs = zip(new if op.is_while else [*new, has_ended], state, strict=False)
            *carried, has_ended = (is_active.apply("where", *pair) for pair in pairs)
            return [*carried, has_ended, left - 1], ((left > 1) * has_ended.apply("eq", 0.0)).sum()

        state = [*start, program.trace(np.zeros(width)), steps]
        most = MAX_2F1_STEPS if type(op).__name__ == "Grad2F1Loop" else MAX_SERIES_STEPS
        return program.repeat(step, state, most)[: len(op.outputs)]

    vectors = [one.broadcast_to(shape).reshape([size])[padded] for one in inputs]
    found = blockwise(program, 1, vectors, of_vector)
    return [one.reshape([padded.size])[:size].reshape(shape) for one in found]
