"""Order a program's statements so that as many as possible share one loop."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from pymc_vbdiag.jit.statements import (
    Apply,
    Buffer,
    Call,
    Loop,
    Operand,
    Product,
    Statement,
    Total,
    written_by,
)

# LLVM's time grows faster than the length of a loop's body.
MAX_FUSED = 200


class Fused(NamedTuple):
    """Statements that run in one loop, and pass their elements on in registers."""

    size: int
    statements: list[Apply | Total]


class Repeated(NamedTuple):
    """A `Loop` whose body is in order."""

    count: int  # type: ignore[assignment]
    counter: Buffer
    steps: list["Step"]
    goes_on: Buffer | None


Step: TypeAlias = Fused | Call | Product | Repeated


class _Slot(NamedTuple):
    """A place in the order: each round runs its loops from the shortest, each with calls behind."""

    round: int
    size: int
    call: int = 0


def schedule(statements: list[Statement], outputs: Iterable[Buffer]) -> list[Step]:
    """Drop what no output needs, and run the rest as early as it can."""
    slots: dict[_Slot, list] = defaultdict(list)
    ready: dict[Buffer, _Slot] = {}
    elementwise: set[Buffer] = set()
    for number, statement in enumerate(_needed(statements, outputs), start=1):
        if isinstance(statement, Apply | Total):
            slot = _Slot(0, statement.size)
            for operand in statement.operands:
                if isinstance(operand, Operand) and operand.buffer in ready:
                    before = ready[operand.buffer]
                    in_step = operand.buffer in elementwise and operand == Operand(operand.buffer)
                    if statement.size > before.size or (in_step and statement.size == before.size):
                        slot = max(slot, _Slot(before.round, statement.size))
                    else:
                        slot = max(slot, _Slot(before.round + 1, statement.size))
        else:
            known = [ready[one] for one in statement.reads if one in ready]
            slot = max(known, default=_Slot(0, 0))._replace(call=number)
        slots[slot].append(statement)
        ready |= dict.fromkeys(written_by(statement), slot)
        if isinstance(statement, Apply):
            elementwise.add(statement.out)
        else:
            elementwise -= set(written_by(statement))
    return [step for slot in sorted(slots) for step in _steps(slot, slots[slot])]


def stored_buffers(steps: list[Step]) -> Iterator[Buffer]:
    """Yield the buffers that steps read from memory, or write there in any case."""
    for step in steps:
        if isinstance(step, Repeated):
            yield step.counter
            yield from stored_buffers(step.steps)
        elif isinstance(step, Fused):
            own = {one.out for one in step.statements}
            yield from (read for one in step.statements for read in one.reads if read not in own)
        else:
            yield from step.reads


def _needed(statements: list[Statement], outputs: Iterable[Buffer]) -> list[Statement]:
    wanted, kept = set(outputs), []
    for statement in reversed(statements):
        if not wanted.isdisjoint(written_by(statement)):
            wanted.update(statement.reads)
            kept.append(statement)
    return kept[::-1]


def _steps(slot: _Slot, statements: list) -> list[Step]:
    if not slot.call:
        starts = range(0, len(statements), MAX_FUSED)
        return [Fused(slot.size, statements[start : start + MAX_FUSED]) for start in starts]
    if not isinstance(loop := statements[0], Loop):
        return statements
    body = schedule(loop.body, [buffer for store in loop.stores for buffer in store.reads])
    return [Repeated(loop.steps, loop.counter, [*body, *loop.stores], loop.goes_on)]
