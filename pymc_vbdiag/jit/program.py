"""Arrays that record what is done with them.

An array is a buffer with the position of each element in it. So indexing, transposing and
broadcasting record nothing: NumPy does them once, to the positions.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pymc_vbdiag.jit.arrays import Array
from pymc_vbdiag.jit.callbacks import Callback
from pymc_vbdiag.jit.products import matmul
from pymc_vbdiag.jit.statements import (
    Apply,
    Buffer,
    Call,
    Loop,
    Operand,
    Statement,
    Total,
    Unsupported,
)

# A loop takes this many elements in one step, so it may read as many beyond the last.
LANES = 8
# A step may read this many neighbours at once to pick its elements from, also beyond the last.
MAX_REACH = 4 * LANES
# Positions are stored as 32-bit integers.
MAX_ARRAY_SIZE = 2**31 - 2 * LANES
# An axis this short is reduced slice by slice, which keeps the work within vector loops.
SHORT_AXIS = 6
# A scatter works through this many parts of its values side by side.
STREAMS = 4
IDENTITIES = {"add": 0.0, "mul": 1.0, "maximum": -np.inf, "minimum": np.inf}

Value: TypeAlias = "Traced | Array | float"


class Program:
    """A list of statements, which grows as its arrays are used."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._results: dict[tuple, Buffer] = {}
        self._tables: dict[tuple[str, bytes], Buffer] = {}
        self._negated: dict[Buffer, Operand | float] = {}
        self.is_exact, self.runs_python = False, False

    @contextmanager
    def exactly(self, is_exact: bool) -> Iterator[None]:
        """Say whether what is recorded inside must do without formulas that round otherwise."""
        outer, self.is_exact = self.is_exact, is_exact
        yield
        self.is_exact = outer

    def empty(self, shape: Sequence[int]) -> "Traced":
        """Return an array that the caller of the program, or a `call`, will fill."""
        if (size := prod(shape)) > MAX_ARRAY_SIZE:
            raise Unsupported(f"an array of {size:,} elements")
        return Traced(self, Buffer(size), tuple(shape))

    def trace(self, value: Value) -> "Traced":
        """Return an array as it is, and any other value as a constant."""
        if isinstance(value, Traced):
            return value
        if np.iscomplexobj(value):
            raise Unsupported("complex numbers")
        array = np.asarray(value, dtype=float)
        data = np.asarray(array[_without_repeats([array])], order="C")
        if data.size and (data == data.flat[0]).all():
            data = np.array(data.flat[0])
        return Traced(self, Buffer(data.size, data), data.shape).broadcast_to(array.shape)

    def table(self, values: Any, dtype: Any = np.int32) -> Buffer:
        """Return a padded constant, the same one for equal values."""
        data = np.asarray(values, dtype).ravel()
        if (key := (data.dtype.str, data.tobytes())) not in self._tables:
            padded = np.concatenate([data, np.zeros(LANES, dtype)])
            self._tables[key] = Buffer(data.size, padded)
        return self._tables[key]

    def apply(self, function: str, *values: Value) -> "Traced":
        """Apply an elementwise function, with NumPy's broadcasting."""
        shape = np.broadcast_shapes(*map(np.shape, values))
        arrays = [self.trace(value).broadcast_to(shape) for value in values]
        if not prod(shape):
            return self.trace(np.empty(shape))
        if (same := _shortcut(function, arrays)) is not None:
            return same
        if function == "div" and not self.is_exact and _is_repeated(divisor := arrays[1]):
            # A product takes a fraction of the time of a quotient.
            return arrays[0] * self.apply("div", 1.0, divisor.at(divisor.positions.flat[0]))
        if not any(one.is_whole for one in arrays):
            distinct = _without_repeats([one.positions for one in arrays])
            arrays = [one[distinct] for one in arrays]
        operands = tuple(one.operand for one in arrays)
        if function == "abs" and arrays[0].is_whole:
            # Then a sigmoid and a softplus of either sign share one exponential.
            operands = (self._negated.get(arrays[0].buffer, operands[0]),)
        if (key := (function, arrays[0].size, *operands)) not in self._results:
            self._results[key] = out = self.empty(arrays[0].shape).buffer
            self.statements.append(Apply(out, function, operands))
            if function == "neg":
                self._negated[out] = operands[0]
        return Traced(self, self._results[key], arrays[0].shape).broadcast_to(shape)

    def call(self, out: "Traced", routine: str | Callback, *arguments: Operand | int) -> None:
        """Record a routine that writes to an array which nothing has read yet."""
        self.statements.append(Call(out.buffer, routine, arguments))

    def by_python(
        self, function: Callable[[Array], Array], values: "Traced", size: int
    ) -> "Traced":
        """Record a Python function from a vector to one of some size."""
        out, self.runs_python = self.empty([size]), True
        self.call(out, Callback(function, values.size, size), out.address, values.address)
        return out

    def copy(self, value: Value) -> "Traced":
        """Return a new array, for routines to change."""
        out = self.empty(np.shape(value))
        if out.size:
            self.statements.append(Apply(out.buffer, "identity", (self.trace(value).operand,)))
        return out

    def scatter(self, out: "Traced", values: Value, function: str = "set") -> None:
        """Combine values with a view of a new array, one after another, as ``ufunc.at`` does."""
        source = self.trace(values).broadcast_to(out.shape)
        if not out.size:
            return
        if function == "set" and out.is_contiguous and source.is_contiguous:
            self.call(out, "copy", out.address, source.address, out.size)
            return
        order = np.arange(out.size)
        if function != "set" and source.buffer is not out.buffer:
            # Sorted data would make each update wait for the one before it.
            order = np.argsort(order % -(-out.size // STREAMS), kind="stable")
        ends = [(one.buffer, self.table(one.positions.ravel()[order])) for one in (out, source)]
        addresses = [Operand(buffer) for end in ends for buffer in end]
        self.call(out, f"scatter_{function}", *addresses, out.size)

    def take(self, values: "Traced", places: "Traced") -> "Traced":
        """Return the elements at flat `places` that vary; NaN at one that does not exist."""
        out, table = self.empty(places.shape), self._as_table(places, values.size)
        own = Operand(self.table(np.arange(out.size)))
        self.call(out, "scatter_set", out.address, own, values.address, table, out.size)
        return ((places >= 0) * (places < values.size)).apply("where", out, np.nan)

    def put(self, out: "Traced", places: "Traced", values: Value, function: str) -> None:
        """Combine values with a new array at such places."""
        exists, table = (places >= 0) * (places < out.size), self._as_table(places, out.size)
        source, own = exists.apply("where", values, np.nan), self.table(np.arange(places.size))
        arguments = out.address, table, source.address, Operand(own), places.size
        self.call(out, f"scatter_{function}", *arguments)

    def _as_table(self, places: "Traced", size: int) -> Operand:
        # Machine code must stay within the array, whatever the places are.
        safe = ((places >= 0) * (places < size)).apply("where", places, 0.0)
        table = self.empty([places.size])
        self.call(table, "doubles_to_integers", table.address, safe.address, places.size)
        return table.address

    def concatenate(self, values: Sequence[Value], axis: int = 0) -> "Traced":
        """Join arrays along an axis."""
        if not (arrays := list(map(self.trace, values))):
            return self.trace(np.empty(0))
        if len({one.buffer for one in arrays}) == 1:
            return arrays[0].at(np.concatenate([one.positions for one in arrays], axis))
        # The parts lie one after another in memory, whatever the axis.
        out, positions, start = self.empty([sum(one.size for one in arrays)]), [], 0
        for one in arrays:
            part = out[start : (start := start + one.size)].reshape(one.shape)
            self.scatter(part, one)
            positions.append(part.positions)
        joined = np.concatenate(positions, axis)
        return out.reshape(joined.shape) if axis == 0 else out.at(joined)

    def flattened(self, values: Sequence[Value]) -> "Traced":
        """Join the elements of some arrays into one vector."""
        return self.concatenate([one.reshape([one.size]) for one in map(self.trace, values)])

    def row(self, rows: Value, index: "Traced") -> "Traced":
        """Return one of some rows, by an index that the caller knows to be in range."""
        rows = self.trace(rows)
        if not rows.size:
            return rows[0]
        out = self.empty(rows.shape[1:])
        # A constant is never overwritten, so its row need not be copied.
        if out.size > LANES and rows.buffer.data is not None and rows.uniform is None:
            out.buffer.is_pointer, start = True, rows.operand
            assert isinstance(start, Operand)
            self.call(out, "point_to_row", out.address, start, index.address, out.size)
        else:
            self.call(out, "take_row", out.address, rows.address, index.address, out.size)
        return out

    @contextmanager
    def loop(
        self, steps: int, goes_on: "Traced | None" = None
    ) -> Iterator[tuple["Traced", Callable]]:
        """Repeat what is recorded inside, given the step's number and ``store(rows, index, row)``.

        The stores take place at the end of each step, in arrays that are new. The loop ends early
        once a zero is stored in `goes_on`.
        """
        outer, counter, stores = (self.statements, self._results), self.empty(()), []

        def store(rows: Traced, index: Traced, row: Value) -> None:
            source = self.trace(row).broadcast_to(rows.shape[1:])
            arguments = rows.address, source.address, index.address, source.size
            stores.append(Call(rows.buffer, "put_row", arguments))

        self.statements, self._results = [], {}
        yield counter, store
        body, (self.statements, self._results) = self.statements, outer
        flag = None if goes_on is None else goes_on.buffer
        self.statements.append(Loop(steps, counter.buffer, body, stores, flag))

    def repeat(
        self,
        step: Callable[[list["Traced"]], tuple[Sequence[Value], "Traced"]],
        start: Sequence[Value],
        most: int,
    ) -> list["Traced"]:
        """Return some arrays after at `most` so many steps, and at least one.

        `step` maps the arrays to the next ones, and to whether to go on.
        """
        held = [self.copy(self.trace(one).reshape([1, *np.shape(one)])) for one in (*start, 1.0)]
        *state, _ = (one.reshape(one.shape[1:]) for one in held)
        with self.loop(most, held[-1]) as (_, store):
            values, goes_on = step(state)
            for rows, value in zip(held, map(self.trace, (*values, goes_on)), strict=True):
                # An earlier store may overwrite what this one reads.
                is_held = any(value.buffer is one.buffer for one in held)
                store(rows, self.trace(0.0), self.copy(value) if is_held else value)
        return state


def _binary(function: str, *, is_reflected: bool = False) -> Callable[..., "Traced"]:
    def method(self: "Traced", other: Value) -> "Traced":
        operands = (other, self) if is_reflected else (self, other)
        return self.program.apply(function, *operands)

    return method


class Traced:
    """An array of doubles in a program. A truth value is 0 or 1."""

    # NumPy then leaves arithmetic with its arrays to the methods below.
    __array_ufunc__ = None

    def __init__(
        self,
        program: Program,
        buffer: Buffer,
        shape: tuple[int, ...],
        positions: Array | None = None,
    ) -> None:
        self.program, self.buffer, self.shape, self._positions = program, buffer, shape, positions
        self.ndim, self.size = len(shape), prod(shape)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_whole(self) -> bool:
        """Whether it is known to be all of its buffer, in order."""
        return self._positions is None

    @property
    def positions(self) -> Array:
        """Where each element lies in the buffer."""
        if self._positions is None:
            return np.arange(self.size, dtype=np.int32).reshape(self.shape)
        return self._positions

    @cached_property
    def is_contiguous(self) -> bool:
        """Whether the elements follow one another in the buffer."""
        return self.is_whole or bool((np.diff(self.positions.ravel()) == 1).all())

    @property
    def uniform(self) -> float | None:
        """The value of all elements, if that is one constant."""
        data = self.buffer.data
        return float(data.item()) if data is not None and data.size == 1 else None

    @cached_property
    def operand(self) -> Operand | float:
        """How a loop over the elements reads them."""
        if self.uniform is not None:
            return self.uniform
        if self.buffer.data is not None:
            values = self.buffer.data.reshape(-1)
            whole = values if self.is_whole else values[self.positions]
            return Operand(self.program.table(whole, float))
        if self.is_contiguous:
            return self.address
        if self.positions[_without_repeats([self.positions])].size == 1:
            return Operand(self.buffer, int(self.positions.flat[0]), step=0)
        return Operand(self.buffer, indices=self.program.table(self.positions))

    @property
    def address(self) -> Operand:
        """The start of the elements, which are first copied if they are not contiguous."""
        if self.is_whole or not self.size:
            return Operand(self.buffer)
        if self.is_contiguous:
            return Operand(self.buffer, int(self.positions.flat[0]))
        if self.buffer.data is not None and isinstance(self.operand, Operand):
            return self.operand
        return Operand(self.program.copy(self).buffer)

    def at(self, positions: Any) -> "Traced":
        """Return other elements of the same buffer."""
        return Traced(self.program, self.buffer, np.shape(positions), np.asarray(positions))

    def __getitem__(self, key: Any) -> "Traced":
        return self.at(self.positions[key])

    @property
    def T(self) -> "Traced":
        """The transpose."""
        return self.at(self.positions.T) if self.ndim > 1 else self

    def reshape(self, shape: Sequence[int]) -> "Traced":
        """Return the same elements in another shape, which must be given in full."""
        if self.is_whole:
            return Traced(self.program, self.buffer, tuple(shape))
        return self.at(self.positions.reshape(shape))

    def broadcast_to(self, shape: tuple[int, ...]) -> "Traced":
        """Repeat the elements as NumPy does."""
        return self if shape == self.shape else self.at(np.broadcast_to(self.positions, shape))

    def apply(self, function: str, *others: Value) -> "Traced":
        """Apply an elementwise function to this array and any others."""
        return self.program.apply(function, self, *others)

    def added_at(self, index: Any, values: Value) -> "Traced":
        """Return a copy with values added at an index, as often as that names an element."""
        out = self.program.copy(self)
        self.program.scatter(out[index], values, "add")
        return out

    def sum(self, axis: int | Sequence[int] | None = None) -> "Traced":
        """Add along some axes, by default along all."""
        return self.reduce("add", axis)

    def reduce(self, function: str, axis: int | Sequence[int] | None = None) -> "Traced":
        """Reduce some axes by one of the `IDENTITIES`' functions."""
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        kept = [i for i in range(self.ndim) if i not in axes]
        shape, program = tuple(self.shape[i] for i in kept), self.program
        if not self.size:
            return program.trace(np.full(shape, IDENTITIES[function]))
        if (length := self.size // prod(shape)) == 1:
            return self.reshape(shape)
        if function == "add" and length == self.size:
            out = program.empty(shape)
            program.statements.append(Total(out.buffer, self.size, (self.operand,)))
            return out
        if length <= SHORT_AXIS:
            slices = self.positions.transpose(*axes, *kept).reshape(length, *shape)
            return reduce(lambda total, one: total.apply(function, one), map(self.at, slices))
        out = program.copy(np.full(shape, IDENTITIES[function]))
        # With the reduced axes outermost, no update has to wait for the one before it.
        source = self.at(self.positions.transpose(*axes, *kept))
        program.scatter(out.broadcast_to(source.shape), source, function)
        return out

    def __matmul__(self, other: Any) -> "Traced":
        return matmul(self.program, self, other)

    def __rmatmul__(self, other: Any) -> "Traced":
        return matmul(self.program, other, self)

    def __neg__(self) -> "Traced":
        return self.apply("neg")

    def __abs__(self) -> "Traced":
        return self.apply("abs")

    __add__, __radd__ = _binary("add"), _binary("add", is_reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", is_reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", is_reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", is_reflected=True)
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")


def _without_repeats(arrays: list[Array]) -> tuple:
    """Return the index that leaves one element along each axis on which all are broadcast."""
    strides = zip(*(one.strides for one in arrays), strict=True)
    return (*(slice(None) if any(own) else slice(1) for own in strides), ...)


def _is_repeated(array: Traced) -> bool:
    """Return whether an array holds one value that varies, many times over."""
    if array.size <= LANES or array.is_whole or array.uniform is not None:
        return False
    return not any(array.positions.strides)


def _shortcut(function: str, arrays: list[Traced]) -> Traced | None:
    """Return the argument that is also the result, if constants make one so."""
    first, last = arrays[0], arrays[-1]
    if function == "where" and first.uniform is not None:
        return arrays[1] if first.uniform else last
    if function in ("add", "mul"):
        if first.uniform == IDENTITIES[function]:
            return last
        if last.uniform == IDENTITIES[function]:
            return first
    return None
