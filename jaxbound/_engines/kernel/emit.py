"""From a finished graph to an LLVM function: its control flow and its memory."""

from typing import Any

import numpy as np

from jaxbound._engines.kernel.assembly import (
    Operand,
    Writer,
    integers,
    literal,
    mangled,
    type_of,
    zero,
)
from jaxbound._engines.kernel.blocks import Branch, Exit, Loop
from jaxbound._engines.kernel.instructions import any_lane, compute, count_lanes, half, splat
from jaxbound._engines.kernel.memory import PLAIN, Access, Interleaving, Store, Variable, Write
from jaxbound._engines.kernel.residents import Resident
from jaxbound._engines.kernel.scalars import BOOL, POINTER, Block, Graph, Scalar

ENTRY = "work"
ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)
_JOB, _SCRATCH = Operand("ptr", "%job"), Operand("ptr", "%scratch")


def emit(graph: Graph, residents: list[Resident]) -> tuple[str, int]:
    """A module with `void work(job, scratch)`, and the bytes of aligned scratch that it needs."""
    emitter = Emitter(residents)
    emitter.block(graph.blocks[0])
    lines = [
        # The loader reserves no page for the addresses of library functions unless there are data.
        "@data = global i64 1",
        *emitter.writer.others.values(),
        # Unless it is told to align the stack, LLVM spills vectors across cache lines.
        f"define void @{ENTRY}(ptr %job, ptr noalias %scratch) nounwind alignstack({ALIGNMENT}) {{",
        *emitter.prologue,
        "br label %body",
        *emitter.writer.lines,
        "ret void }",
    ]
    return "\n".join(lines), emitter.most_scratch


class Emitter:
    """An idle lane computes on whatever it finds, so every variable starts at zero."""

    def __init__(self, residents: list[Resident]) -> None:
        self.writer, self.prologue = Writer(), list[str]()
        self.values: dict[Any, Operand] = {}
        self.splats: dict[tuple[Scalar, int], Operand] = {}
        self.scratch_used = self.most_scratch = 0
        for resident in residents:
            self.values[resident] = home = self.reserve(resident.width, resident.dtype)
            self.put(zero(type_of(resident.dtype, resident.width)), home, resident.dtype)

    def block(self, block: Block, after_loop: str = "") -> None:
        writer, outer = self.writer, (self.scratch_used, self.splats)
        self.splats = dict(self.splats)
        for statement in block.statements:
            match statement:
                case Scalar():
                    self.values[statement] = self.scalar(statement)
                case Write(variable, value):
                    self.write(variable, self.value(value, variable.width))
                case Store(_, access, place, value):
                    self.store(access, place, value)
                case Branch(condition, body):
                    with writer.only_if(self.value(condition)):
                        self.block(body)
                case Loop(body):
                    self.loop(body)
                case Exit(unless):
                    writer.go_on_if(self.value(unless), after_loop)
        self.scratch_used, self.splats = outer

    def loop(self, body: Block) -> None:
        writer = self.writer
        start, after = writer.name(), writer.name()
        writer.jump(start)
        writer.start(start)
        self.block(body, after)
        writer.jump(start)
        writer.start(after)

    def value(self, scalar: Scalar, width: int = 1) -> Operand:
        """The value, repeated if it is one number and `width` is more."""
        value = self.values.get(scalar)
        if value is None:  # A constant, or a read of a resident that has sunk to where it is used.
            key = scalar, width if scalar.is_constant else self.writer.block
            value = self.values.get(key)
            if value is None:
                value = literal(scalar.detail, width) if scalar.is_constant else self.read(scalar)
                self.values[key] = value
        if scalar.width >= width or scalar.is_constant:
            return value
        if (scalar, width) not in self.splats:
            self.splats[scalar, width] = splat(self.writer, value, width)
        return self.splats[scalar, width]

    def scalar(self, scalar: Scalar) -> Operand:
        match scalar.operation:
            case "job":
                return _JOB
            case "any":
                return any_lane(self.writer, self.value(scalar.arguments[0]))
            case "count":
                return count_lanes(self.writer, self.value(scalar.arguments[0], scalar.detail))
            case "half":
                return half(self.writer, scalar, self.value(scalar.arguments[0]))
            case "read":
                return self.read(scalar)
            case "allocate":
                return self.allocate(scalar)
            case "advance":
                return self.advance(scalar)
            case "load":
                return self.load(scalar)
        arguments = [self.value(argument, scalar.width) for argument in scalar.arguments]
        return compute(self.writer, scalar, arguments)

    def read(self, scalar: Scalar) -> Operand:
        if type(scalar.detail) is Resident:
            return self.get(self.values[scalar.detail], scalar.dtype, scalar.width)
        kind = type_of(scalar.dtype, scalar.width)
        return self.writer.value(kind, f"load {kind}, {self.slot(scalar.detail)}")

    def write(self, variable: Variable, value: Operand) -> None:
        if type(variable) is Resident:
            self.put(value, self.values[variable], variable.dtype)
        else:
            self.writer.lines.append(f"store {value}, {self.slot(variable)}")

    def slot(self, variable: Variable) -> Operand:
        if variable not in self.values:
            kind = type_of(variable.dtype, variable.width)
            self.values[variable] = slot = Operand("ptr", f"%{self.writer.name()}")
            self.prologue += f"{slot.name} = alloca {kind}", f"store {zero(kind)}, {slot}"
        return self.values[variable]

    def reserve(self, count: int, dtype: Any) -> Operand:
        """Scratch for so many numbers, until the end of the present block."""
        start = self.scratch_used
        self.scratch_used += -(-count * dtype.itemsize // ALIGNMENT) * ALIGNMENT
        self.most_scratch = max(self.most_scratch, self.scratch_used)
        return self.offset(_SCRATCH, literal(np.int64(start)), _BYTE)

    def allocate(self, scalar: Scalar) -> Operand:
        buffer = scalar.detail
        return self.reserve(buffer.size * buffer.interleaving.width, buffer.dtype)

    def advance(self, scalar: Scalar) -> Operand:
        dtype, interleaving = scalar.detail
        base, count = map(self.value, scalar.arguments)
        return self.offset(base, count, dtype, interleaving)

    def offset(
        self, base: Operand, count: Operand, dtype: Any, within: Interleaving = PLAIN
    ) -> Operand:
        entry = f"[{within.width} x {type_of(_in_memory(dtype))}]"
        kind = type_of(POINTER, count.width)
        return self.writer.value(kind, f"getelementptr {entry}, {base}, {count}")

    def locate(self, access: Access, place: tuple[Scalar, ...], dtype: Any) -> Operand:
        """A pointer, or a vector of them if the offset differs between lanes."""
        lanes = access.interleaving.width
        pointer = self.value(place[0])
        if not (place[1].is_constant and place[1].detail == 0):
            pointer = self.offset(pointer, self.value(place[1]), dtype, access.interleaving)
        if lanes > 1 and len(place) == 3:
            return self.offset(pointer, self.value(place[2]), dtype)
        if lanes > 1 and place[1].width > 1:
            return self.offset(pointer, integers("i64", range(lanes)), dtype)
        return pointer

    def load(self, scalar: Scalar) -> Operand:
        pointer = self.locate(scalar.detail, scalar.arguments, scalar.dtype)
        return self.get(pointer, scalar.dtype, scalar.width)

    def store(self, access: Access, place: tuple[Scalar, ...], scalar: Scalar) -> None:
        width = max(access.interleaving.width, access.run, place[1].width) if len(place) == 2 else 1
        self.put(self.value(scalar, width), self.locate(access, place, scalar.dtype), scalar.dtype)

    def get(self, pointer: Operand, dtype: Any, width: int) -> Operand:
        writer, kind = self.writer, type_of(_in_memory(dtype), width)
        if pointer.width > 1:
            name = f"llvm.masked.gather.{mangled(kind)}.{mangled(pointer.type)}"
            value = writer.call(name, kind, pointer, *_unmasked(dtype, width), zero(kind))
        else:
            value = writer.value(kind, f"load {kind}, {pointer}, align {dtype.itemsize}")
        if dtype == BOOL:
            return writer.value(type_of(BOOL, width), f"icmp ne {value}, zeroinitializer")
        return value

    def put(self, value: Operand, pointer: Operand, dtype: Any) -> None:
        if dtype == BOOL:
            kind = type_of(_BYTE, value.width)
            value = self.writer.value(kind, f"zext {value} to {kind}")
        if pointer.width > 1:
            name = f"llvm.masked.scatter.{mangled(value.type)}.{mangled(pointer.type)}"
            self.writer.call(name, "void", value, pointer, *_unmasked(dtype, value.width))
        else:
            self.writer.lines.append(f"store {value}, {pointer}, align {dtype.itemsize}")


def _in_memory(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return _BYTE if dtype == BOOL else dtype


def _unmasked(dtype: np.dtype[Any], width: int) -> tuple[Operand, Operand]:
    """The alignment and the mask of a gather or scatter."""
    return literal(np.int32(dtype.itemsize)), literal(np.True_, width)
