"""What a program consists of: flat buffers of doubles, and the statements that write them."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from pymc_vbdiag.jit.arrays import Array
from pymc_vbdiag.jit.callbacks import Callback


class Unsupported(Exception):
    """A computation cannot be expressed as a program."""


@dataclass(eq=False)
class Buffer:
    """So many numbers: constant `data`, or else a part of the workspace of whoever runs it."""

    size: int
    data: Array | None = None
    # The workspace then holds only the address of the numbers.
    is_pointer: bool = False


class Operand(NamedTuple):
    """Element ``i`` of a loop: at ``start + i * step`` of a buffer, or else at ``indices[i]``."""

    buffer: Buffer
    start: int = 0
    step: int = 1
    indices: Buffer | None = None


def _buffers(arguments: tuple) -> list[Buffer]:
    return [one.buffer for one in arguments if isinstance(one, Operand)]


class Apply(NamedTuple):
    """Fill `out` with an elementwise function."""

    out: Buffer
    function: str
    operands: tuple[Operand | float, ...]

    @property
    def size(self) -> int:
        """The length of its loop."""
        return self.out.size

    @property
    def reads(self) -> list[Buffer]:
        """The buffers that it depends on."""
        return _buffers(self.operands)


class Total(NamedTuple):
    """Add up `size` elements of a single operand."""

    out: Buffer
    size: int
    operands: tuple[Operand | float, ...]

    @property
    def reads(self) -> list[Buffer]:
        """The buffers that it depends on."""
        return _buffers(self.operands)


class Call(NamedTuple):
    """Run a routine that writes `out`, or a part of it; an operand is passed as its address."""

    out: Buffer
    routine: str | Callback
    arguments: tuple[Operand | int, ...]

    @property
    def reads(self) -> list[Buffer]:
        """The buffers that it depends on."""
        return _buffers(self.arguments)


class Product(NamedTuple):
    """Multiply a constant matrix with a vector by `call`, or with many at once by other means."""

    call: Call
    matrix: Array
    vector: Operand

    @property
    def out(self) -> Buffer:
        """The buffer of the result."""
        return self.call.out

    @property
    def reads(self) -> list[Buffer]:
        """The buffers that it depends on."""
        return self.call.reads


class Loop(NamedTuple):
    """Run a `body` and then its `stores` so many times, counting from zero in `counter`.

    It ends sooner once a step has stored a zero in any buffer `goes_on`.
    """

    steps: int
    counter: Buffer
    body: list["Statement"]
    stores: list[Call]
    goes_on: Buffer | None = None

    @property
    def reads(self) -> list[Buffer]:
        """The buffers that it depends on, its own among them."""
        return [buffer for one in (*self.body, *self.stores) for buffer in one.reads]


Statement: TypeAlias = Apply | Total | Call | Product | Loop


def written_by(statement: Statement) -> list[Buffer]:
    """Return the buffers in which a statement leaves something for later ones."""
    return [one.out for one in statement.stores] if isinstance(statement, Loop) else [statement.out]
