"""Write LLVM instructions on a few doubles at once, by Python's operators."""

import struct
from collections.abc import Callable, Sequence
from itertools import count


class Writer:
    """The text of a module: its declarations, and the lines of the function in hand."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block, self._numbers = "entry", count()

    def name(self) -> str:
        """Return a name that is not yet in use."""
        return f"n{next(self._numbers)}"

    def assign(self, instruction: str) -> str:
        """Write an instruction, and return its register."""
        self.lines.append(f"%{(name := self.name())} = {instruction}")
        return f"%{name}"

    def begin(self, block: str) -> None:
        """Start a basic block."""
        self.lines.append(f"{block}:")
        self.block = block


def vector(width: int, element: str = "double") -> str:
    """Return the type of so many elements."""
    return element if width == 1 else f"<{width} x {element}>"


def literal(value: float) -> str:
    """Spell a double exactly."""
    return f"0x{struct.pack('>d', value).hex()}"


def repeated(width: int, element: str, text: str) -> str:
    """Spell a constant with the same value in each lane."""
    return text if width == 1 else f"splat ({element} {text})"


def _arithmetic(opcode: str, *, is_reflected: bool = False) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: "Lanes | float") -> "Lanes":
        left, right = self.number, self.like(other).number
        if is_reflected:
            left, right = right, left
        return self.made(f"{opcode} {self.type} {left}, {right}")

    return method


def _comparison(predicate: str) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: "Lanes | float") -> "Lanes":
        instruction = f"fcmp {predicate} {self.type} {self.number}, {self.like(other).number}"
        return self.made(instruction, is_mask=True)

    return method


def _logical(opcode: str) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: "Lanes") -> "Lanes":
        masks = vector(self.width, "i1")
        return self.made(f"{opcode} {masks} {self.mask}, {other.mask}", is_mask=True)

    return method


class Lanes:
    """A register of `width` doubles, or of as many truth values; each converts to the other."""

    def __init__(self, writer: Writer, width: int, name: str, *, is_mask: bool = False) -> None:
        self.writer, self.width, self.type = writer, width, vector(width)
        self._name, self._is_mask = name, is_mask

    @property
    def number(self) -> str:
        """The register as doubles."""
        return self.where(1.0, 0.0).number if self._is_mask else self._name

    @property
    def mask(self) -> str:
        """The register as truth values."""
        return self._name if self._is_mask else self.differs(0.0).mask

    def made(self, instruction: str, *, is_mask: bool = False) -> "Lanes":
        """Return the result of an instruction of this width."""
        return Lanes(self.writer, self.width, self.writer.assign(instruction), is_mask=is_mask)

    def like(self, value: "Lanes | float") -> "Lanes":
        """Return a number as a constant of this width."""
        if isinstance(value, Lanes):
            return value
        return Lanes(self.writer, self.width, repeated(self.width, "double", literal(value)))

    def where(self, chosen: "Lanes | float", other: "Lanes | float") -> "Lanes":
        """Choose by these truth values."""
        choices = ", ".join(f"{self.type} {self.like(one).number}" for one in (chosen, other))
        return self.made(f"select {vector(self.width, 'i1')} {self.mask}, {choices}")

    def intrinsic(self, name: str, *others: "Lanes | float") -> "Lanes":
        """Apply one of LLVM's functions that the processor has an instruction for."""
        full = f"@llvm.{name}.{'' if self.width == 1 else f'v{self.width}'}f64"
        arguments = [f"{self.type} {self.like(one).number}" for one in (self, *others)]
        types = ", ".join([self.type] * len(arguments))
        self.writer.declarations[f"declare {self.type} {full}({types})"] = None
        return self.made(f"call {self.type} {full}({', '.join(arguments)})")

    def to_float32(self) -> "Lanes":
        """Round to single precision."""
        floats = vector(self.width, "float")
        rounded = self.writer.assign(f"fptrunc {self.type} {self.number} to {floats}")
        return self.made(f"fpext {floats} {rounded} to {self.type}")

    def with_bits(self, *operations: tuple[str, int]) -> "Lanes":
        """Apply integer instructions, each with a constant, to the doubles' bits."""
        integers = vector(self.width, "i64")
        bits = self.writer.assign(f"bitcast {self.type} {self.number} to {integers}")
        for opcode, value in operations:
            constant = repeated(self.width, "i64", str(value))
            bits = self.writer.assign(f"{opcode} {integers} {bits}, {constant}")
        return self.made(f"bitcast {integers} {bits} to {self.type}")

    def one_by_one(self, address: int, others: Sequence["Lanes"], extra: Sequence[str]) -> "Lanes":
        """Call a C function of doubles for each lane, with any `extra` arguments last."""
        assign, result = self.writer.assign, "poison"
        for lane in range(self.width):
            names = [one.number for one in (self, *others)]
            if self.width > 1:
                names = [assign(f"extractelement {self.type} {one}, i32 {lane}") for one in names]
            arguments = ", ".join([*(f"double {name}" for name in names), *extra])
            found = assign(f"call double inttoptr (i64 {address} to ptr)({arguments})")
            if self.width > 1:
                found = assign(f"insertelement {self.type} {result}, double {found}, i32 {lane}")
            result = found
        return Lanes(self.writer, self.width, result)

    def where_rarely(self, rare: Callable[[], "Lanes"], usual: "Lanes") -> "Lanes":
        """Choose as `where` does, but run what `rare` writes only if a lane needs it."""
        writer, name = self.writer, self.writer.name()
        bits = writer.assign(f"bitcast {vector(self.width, 'i1')} {self.mask} to i{self.width}")
        is_rare, before = writer.assign(f"icmp ne i{self.width} {bits}, 0"), writer.block
        writer.lines.append(f"br i1 {is_rare}, label %{name}, label %{name}.end")
        writer.begin(name)
        other = self.where(rare(), usual).number
        writer.lines.append(f"br label %{name}.end")
        writer.begin(f"{name}.end")
        return self.made(f"phi {self.type} [{usual.number}, %{before}], [{other}, %{name}]")

    def __neg__(self) -> "Lanes":
        return self.made(f"fneg {self.type} {self.number}")

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", is_reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", is_reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", is_reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", is_reflected=True)
    __lt__, __le__ = _comparison("olt"), _comparison("ole")
    __gt__, __ge__ = _comparison("ogt"), _comparison("oge")
    equals, differs = _comparison("oeq"), _comparison("une")
    __and__, __or__, __xor__ = _logical("and"), _logical("or"), _logical("xor")
