"""Write a scheduled program as an LLVM module.

Its function ``rows(workspace, count, *arrays)`` runs the program for `count` rows of each input and
output. Constants are referred to by their addresses, so the text holds for this process only.
"""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from pymc_vbdiag.jit import functions
from pymc_vbdiag.jit.callbacks import Callback
from pymc_vbdiag.jit.lanes import Lanes, Writer, literal, repeated, vector
from pymc_vbdiag.jit.program import LANES, MAX_REACH
from pymc_vbdiag.jit.routines import DECLARATIONS, ROUTINES
from pymc_vbdiag.jit.schedule import Fused, Repeated, Step
from pymc_vbdiag.jit.statements import Apply, Buffer, Call, Operand, Product
from pymc_vbdiag.jit.symbols import fortran_routine

# Without this LLVM may split a vector of eight doubles in two, although the processor has such.
ATTRIBUTES = 'nounwind "min-legal-vector-width"="512"'


class Assembly:
    """The functions of one module, for a workspace with each stored buffer at its offset."""

    def __init__(self, offsets: dict[Buffer, int]) -> None:
        self._offsets, self._writer = offsets, Writer()
        self._functions: dict[str, str] = {}
        # The module's code must not outlive these.
        self.c_functions: list[Any] = []

    @property
    def text(self) -> str:
        """The whole module."""
        return "\n".join([DECLARATIONS, *self._writer.declarations, *self._functions.values()])

    def add_stage(self, name: str, steps: list[Step]) -> None:
        """Add a function of the workspace alone."""
        with self._function(name, "ptr %work"):
            for step in steps:
                self._step(step)

    def add_rows(
        self,
        stages: Sequence[str],
        inputs: Sequence[tuple[Operand, int]],
        outputs: Sequence[tuple[Operand, int]],
    ) -> None:
        """Add the function that copies each row in, runs the stages, and copies the results out."""
        arrays = [f"%array{i}" for i in range(len(inputs) + len(outputs))]
        parameters = ", ".join(["ptr %work", "i64 %count", *(f"ptr {name}" for name in arrays)])
        with self._function("rows", parameters), self._counting("%count") as row:
            for name, (place, size) in zip(arrays, inputs, strict=False):
                self._copy(self._address(place), self._row(name, row, size), size)
            self._writer.lines += [f"call void @{stage}(ptr %work)" for stage in stages]
            for name, (place, size) in zip(arrays[len(inputs) :], outputs, strict=True):
                self._copy(self._row(name, row, size), self._address(place), size)

    @contextmanager
    def _function(self, name: str, parameters: str) -> Iterator[None]:
        writer = self._writer
        writer.lines = [f"define void @{name}({parameters}) {ATTRIBUTES} {{"]
        writer.begin("entry")
        yield
        self._functions[name] = "\n".join([*writer.lines, "ret void", "}"])

    @contextmanager
    def _counting(
        self, stop: int | str, step: int = 1, flag: Buffer | None = None
    ) -> Iterator[str]:
        """Repeat what is written inside, at least once; yield the register that counts.

        A zero in any `flag` ends that.
        """
        writer, name = self._writer, self._writer.name()
        before, counter = writer.block, f"%{name}.i"
        writer.lines.append(f"br label %{name}")
        writer.begin(name)
        writer.lines.append(f"{counter} = phi i64 [0, %{before}], [%{name}.next, %{name}.latch]")
        yield counter
        writer.lines.append(f"br label %{name}.latch")
        writer.begin(f"{name}.latch")
        writer.lines.append(f"%{name}.next = add i64 {counter}, {step}")
        goes_on = writer.assign(f"icmp ult i64 %{name}.next, {stop}")
        if flag is not None:
            value = writer.assign(f"load double, ptr {self._slot(flag)}")
            is_set = writer.assign(f"fcmp une double {value}, 0.0")
            goes_on = writer.assign(f"and i1 {goes_on}, {is_set}")
        writer.lines.append(f"br i1 {goes_on}, label %{name}, label %{name}.end")
        writer.begin(f"{name}.end")

    def _step(self, step: Step) -> None:
        if isinstance(step, Fused):
            self._fused(step)
        elif isinstance(step, Repeated):
            with self._counting(step.count, flag=step.goes_on) as counter:
                number = self._writer.assign(f"sitofp i64 {counter} to double")
                place = self._address(Operand(step.counter))
                self._writer.lines.append(f"store double {number}, ptr {place}")
                for inner in step.steps:
                    self._step(inner)
        else:
            self._call(step.call if isinstance(step, Product) else step)

    def _call(self, call: Call) -> None:
        writer, routine = self._writer, call.routine
        if routine == "point_to_row":
            slot = self._slot(call.out)
            rows, index, size = map(self._argument, call.arguments[1:])
            writer.lines.append(
                f"store ptr {self._row(rows, self._integer(index), size)}, ptr {slot}"
            )
            return
        values = list(map(self._argument, call.arguments))
        if routine == "copy":
            self._copy(*values)
        elif routine == "take_row":
            out, rows, index, size = values
            self._copy(out, self._row(rows, self._integer(index), size), size)
        elif routine == "put_row":
            rows, source, index, size = values
            self._copy(self._row(rows, self._integer(index), size), source, size)
        else:
            if isinstance(routine, Callback):
                self.c_functions.append(function := routine.as_c_function())
                callee = f"inttoptr (i64 {ctypes.cast(function, ctypes.c_void_p).value} to ptr)"
            elif routine in ROUTINES:
                callee, self._functions[routine] = f"@{routine}", ROUTINES[routine]
            elif routine == "indirect":
                callee = f"inttoptr (i64 {values.pop(0)} to ptr)"
            else:
                callee = f"inttoptr (i64 {fortran_routine(routine)} to ptr)"
            typed = (f"ptr {one}" if isinstance(one, str) else f"i64 {one}" for one in values)
            writer.lines.append(f"call void {callee}({', '.join(typed)})")

    def _argument(self, argument: Operand | int) -> str | int:
        return self._address(argument) if isinstance(argument, Operand) else argument

    def _integer(self, place: str | int) -> str:
        number = self._writer.assign(f"load double, ptr {place}")
        return self._writer.assign(f"fptosi double {number} to i64")

    def _fused(self, step: Fused) -> None:
        """Write a loop whose last round runs on into the buffers' padding."""
        width = min(1 << (step.size - 1).bit_length(), LANES)
        known = self._loop_invariants(step, width)
        totals = [one.out for one in step.statements if not isinstance(one, Apply)]
        with (
            self._summing(totals, width) as sums,
            self._counting(step.size, width) if step.size > width else nullcontext("0") as i,
        ):
            inside = self._inside(i, step.size, width) if totals else None
            for statement in step.statements:
                values = [self._operand(one, known, i, width) for one in statement.operands]
                if isinstance(statement, Apply):
                    out = Operand(statement.out)
                    known[out] = found = functions.apply(statement.function, *values)
                    if statement.out in self._offsets:
                        self._store(found, self._address(out, i))
                elif statement.out in sums and inside is not None:
                    place = sums[statement.out]
                    before = values[0].made(f"load {vector(width)}, ptr {place}, align 8")
                    self._store(before + inside.where(values[0], 0.0), place)

    def _loop_invariants(self, step: Fused, width: int) -> dict[Operand, Lanes]:
        operands = dict.fromkeys(one for own in step.statements for one in own.operands)
        fixed = [one for one in operands if isinstance(one, Operand) and not one.step]
        return {one: self._broadcast(one, width) for one in fixed}

    @contextmanager
    def _summing(self, totals: list[Buffer], width: int) -> Iterator[dict[Buffer, str]]:
        """Yield where each total's lanes are added up, its own padding; then add those together."""
        writer, kind = self._writer, vector(width)
        sums = {one: self._address(Operand(one)) for one in totals if one in self._offsets}
        zero = repeated(width, "double", literal(0.0))
        writer.lines += [f"store {kind} {zero}, ptr {place}, align 8" for place in sums.values()]
        yield sums
        for place in sums.values():
            reduce = f"@llvm.vector.reduce.fadd.v{width}f64"
            writer.declarations[f"declare double {reduce}(double, {kind})"] = None
            lanes = writer.assign(f"load {kind}, ptr {place}, align 8")
            total = writer.assign(f"call reassoc double {reduce}(double -0.0, {kind} {lanes})")
            writer.lines.append(f"store double {total}, ptr {place}")

    def _operand(
        self, operand: Operand | float, known: dict[Operand, Lanes], i: str, width: int
    ) -> Lanes:
        if isinstance(operand, float):
            return Lanes(self._writer, width, repeated(width, "double", literal(operand)))
        if operand not in known:
            known[operand] = self._load(operand, i, width)
        return known[operand]

    def _inside(self, i: str, size: int, width: int) -> Lanes:
        """Return which lanes of a round lie before the end."""
        assign, integers = self._writer.assign, vector(width, "i64")
        left = self._splat(assign(f"sub i64 {size}, {i}"), width, "i64")
        lanes = ", ".join(f"i64 {lane}" for lane in range(width))
        mask = assign(f"icmp sgt {integers} {left}, <{lanes}>")
        return Lanes(self._writer, width, mask, is_mask=True)

    def _load(self, operand: Operand, i: str, width: int) -> Lanes:
        assign, kind = self._writer.assign, vector(width)
        if operand.indices is None:
            found = assign(f"load {kind}, ptr {self._address(operand, i)}, align 8")
            return Lanes(self._writer, width, found)
        if (pattern := _repeating_pattern(operand, width)) is not None:
            start, step, lanes = pattern
            rounds = assign(f"udiv i64 {i}, {width}")
            place = self._address(
                Operand(operand.buffer, start), assign(f"mul i64 {rounds}, {step}")
            )
            wide, mask = f"<{max(lanes) + 1} x double>", ", ".join(f"i32 {one}" for one in lanes)
            near = assign(f"load {wide}, ptr {place}, align 8")
            shuffle = f"shufflevector {wide} {near}, {wide} poison, {vector(width, 'i32')} <{mask}>"
            return Lanes(self._writer, width, assign(shuffle))
        # Single loads are as quick as a gather instruction, and every processor has them.
        base, found = self._address(Operand(operand.buffer)), "poison"
        first = assign(f"getelementptr i32, ptr {self._address(Operand(operand.indices))}, i64 {i}")
        for lane in range(width):
            index = assign(f"load i32, ptr {assign(f'getelementptr i32, ptr {first}, i64 {lane}')}")
            value = assign(
                f"load double, ptr {assign(f'getelementptr double, ptr {base}, i32 {index}')}"
            )
            found = assign(f"insertelement {kind} {found}, double {value}, i32 {lane}")
        return Lanes(self._writer, width, found)

    def _broadcast(self, operand: Operand, width: int) -> Lanes:
        value = self._writer.assign(f"load double, ptr {self._address(operand)}")
        return Lanes(self._writer, width, self._splat(value, width, "double"))

    def _splat(self, value: str, width: int, element: str) -> str:
        assign, kind = self._writer.assign, vector(width, element)
        first = assign(f"insertelement {kind} poison, {element} {value}, i32 0")
        return assign(
            f"shufflevector {kind} {first}, {kind} poison, {vector(width, 'i32')} zeroinitializer"
        )

    def _store(self, value: Lanes, place: str) -> None:
        self._writer.lines.append(f"store {value.type} {value.number}, ptr {place}, align 8")

    def _copy(self, out: str | int, source: str | int, size: str | int) -> None:
        arguments = f"ptr {out}, ptr {source}, i64 {8 * int(size)}, i1 false"
        self._writer.lines.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def _row(self, rows: str | int, index: str, size: str | int) -> str:
        return self._writer.assign(f"getelementptr [{size} x double], ptr {rows}, i64 {index}")

    def _address(self, operand: Operand, i: str = "0") -> str:
        buffer, assign = operand.buffer, self._writer.assign
        if buffer.data is not None:
            start = f"inttoptr (i64 {buffer.data.ctypes.data} to ptr)"
        elif buffer.is_pointer:
            start = assign(f"load ptr, ptr {self._slot(buffer)}")
        else:
            start = self._slot(buffer)
        if operand.start:
            start = assign(f"getelementptr double, ptr {start}, i64 {operand.start}")
        return start if i == "0" else assign(f"getelementptr double, ptr {start}, i64 {i}")

    def _slot(self, buffer: Buffer) -> str:
        return self._writer.assign(f"getelementptr double, ptr %work, i64 {self._offsets[buffer]}")


def _repeating_pattern(operand: Operand, width: int) -> tuple[int, int, list[int]] | None:
    """Return the start, the step between rounds and each lane's offset, if indices have such.

    Slices and repeats along a short axis do, and then take one load and a shuffle.
    """
    table = operand.indices
    if table is None or table.data is None or table.size <= width or operand.buffer.is_pointer:
        return None
    indices = table.data[: table.size]
    steps, start = indices[width:] - indices[:-width], int(indices[:width].min())
    if np.ptp(steps) or steps[0] < 0 or np.ptp(indices[:width]) >= MAX_REACH:
        return None
    return start, int(steps[0]), (indices[:width] - start).tolist()
