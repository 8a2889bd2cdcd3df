"""From a finished graph to an LLVM function: its control flow and its memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from jaxbound._engines.kernel.blocks import Branch, Exit, Loop
from jaxbound._engines.kernel.instructions import (
    I32,
    I64,
    any_lane,
    call,
    compute,
    half,
    mangled,
    splat,
    type_of,
    vector_of,
)
from jaxbound._engines.kernel.memory import Access, Store, Variable, Write
from jaxbound._engines.kernel.scalars import BOOL, POINTER, Block, Graph, Scalar

ENTRY = "work"
ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)


def emit(graph: Graph) -> tuple[ir.Module, int]:
    """A module with `void work(job, scratch)`, and the bytes of aligned scratch that it needs."""
    emitter = _Emitter()
    emitter.block(graph.blocks[0])
    emitter.builder.ret_void()
    module = emitter.builder.module
    # The loader reserves no page for the addresses of library functions unless there are data too.
    ir.GlobalVariable(module, I64, "data").initializer = I64(1)
    return module, emitter.most_scratch


class _Emitter:
    def __init__(self) -> None:
        signature = ir.FunctionType(ir.VoidType(), [ir.PointerType()] * 2)
        self.function = ir.Function(ir.Module(), signature, ENTRY)
        self.function.attributes.add("nounwind")
        self.job, self.scratch = self.function.args
        self.scratch.add_attribute("noalias")
        self.prologue = ir.IRBuilder(self.function.append_basic_block())
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.prologue.position_before(self.prologue.branch(self.builder.block))
        self.values: dict[Any, ir.Value] = {}
        self.splats: dict[tuple[Scalar, int], ir.Value] = {}
        self.scratch_used = self.most_scratch = 0

    def block(self, block: Block, after_loop: ir.Block | None = None) -> None:
        builder, outer = self.builder, (self.scratch_used, self.splats)
        self.splats = dict(self.splats)
        for statement in block.statements:
            match statement:
                case Scalar():
                    self.values[statement] = self.scalar(statement)
                case Write(variable, value):
                    builder.store(self.value(value, variable.width), self.slot(variable))
                case Store(_, access, place, value):
                    self.store(access, place, value)
                case Branch(condition, body):
                    with builder.if_then(self.value(condition)):
                        self.block(body)
                case Loop(body):
                    self.loop(body)
                case Exit(unless):
                    rest = builder.append_basic_block()
                    builder.cbranch(self.value(unless), rest, after_loop)
                    builder.position_at_end(rest)
        self.scratch_used, self.splats = outer

    def loop(self, body: Block) -> None:
        start, after = self.builder.append_basic_block(), self.builder.append_basic_block()
        self.builder.branch(start)
        self.builder.position_at_end(start)
        self.block(body, after)
        self.builder.branch(start)
        self.builder.position_at_end(after)

    def value(self, scalar: Scalar, width: int = 1) -> ir.Value:
        """The value, repeated if it is one number and `width` is more."""
        if scalar.operation == "constant":
            if (scalar, width) not in self.values:
                one = ir.Constant(type_of(scalar.dtype), scalar.detail.item())
                self.values[scalar, width] = (
                    vector_of(one.type, [one] * width) if width > 1 else one
                )
            return self.values[scalar, width]
        if scalar.width >= width:
            return self.values[scalar]
        if (scalar, width) not in self.splats:
            self.splats[scalar, width] = splat(self.builder, self.values[scalar], width)
        return self.splats[scalar, width]

    def scalar(self, scalar: Scalar) -> ir.Value:
        special = _SPECIAL.get(scalar.operation)
        if special is not None:
            return special(self, scalar)
        arguments = [self.value(argument, scalar.width) for argument in scalar.arguments]
        return compute(self.builder, scalar, arguments)

    def slot(self, variable: Variable) -> ir.Value:
        if variable not in self.values:
            kind = type_of(variable.dtype, variable.width)
            self.values[variable] = slot = self.prologue.alloca(kind)
            # An idle lane computes on whatever it finds, which LLVM must not take as undefined.
            self.prologue.store(ir.Constant(kind, None), slot)
        return self.values[variable]

    def allocate(self, scalar: Scalar) -> ir.Value:
        buffer, start = scalar.detail, self.scratch_used
        size = buffer.size * buffer.interleaving.width * buffer.dtype.itemsize
        self.scratch_used += -(-size // ALIGNMENT) * ALIGNMENT
        self.most_scratch = max(self.most_scratch, self.scratch_used)
        return self.offset(self.scratch, I64(start), _BYTE)

    def advance(self, scalar: Scalar) -> ir.Value:
        dtype, interleaving = scalar.detail
        base, count = map(self.value, scalar.arguments)
        return self.offset(base, count, dtype, interleaving.width)

    def offset(self, base: ir.Value, count: ir.Value, dtype: Any, width: int = 1) -> ir.Value:
        entry = ir.ArrayType(type_of(_in_memory(dtype)), width)
        pointer = self.builder.gep(base, [count], source_etype=entry)
        is_vector = isinstance(count.type, ir.VectorType)
        pointer.type = type_of(POINTER, count.type.count if is_vector else 1)
        return pointer

    def locate(self, access: Access, place: tuple[Scalar, ...], dtype: Any) -> ir.Value:
        """A pointer, or a vector of them if the offset differs between lanes."""
        lanes = access.interleaving.width
        pointer = self.value(place[0])
        if not (place[1].is_constant and place[1].detail == 0):
            pointer = self.offset(pointer, self.value(place[1]), dtype, lanes)
        if lanes > 1 and len(place) == 3:
            return self.offset(pointer, self.value(place[2]), dtype)
        if lanes > 1 and place[1].width > 1:
            return self.offset(pointer, vector_of(I64, range(lanes)), dtype)
        return pointer

    def load(self, scalar: Scalar) -> ir.Value:
        dtype, width = _in_memory(scalar.dtype), scalar.width
        kind, pointer = type_of(dtype, width), self.locate(scalar.detail, scalar.arguments, dtype)
        if isinstance(pointer.type, ir.VectorType):
            name = f"llvm.masked.gather.{mangled(kind)}.{mangled(pointer.type)}"
            options = I32(dtype.itemsize), _all_lanes(width), ir.Constant(kind, None)
            value = call(self.builder, name, kind, pointer, *options)
        else:
            value = self.builder.load(pointer, align=dtype.itemsize, typ=kind)
        if scalar.dtype == BOOL:
            return self.builder.icmp_unsigned("!=", value, ir.Constant(kind, None))
        return value

    def store(self, access: Access, place: tuple[Scalar, ...], scalar: Scalar) -> None:
        dtype = _in_memory(scalar.dtype)
        width = max(access.interleaving.width, access.run, place[1].width) if len(place) == 2 else 1
        value, pointer = self.value(scalar, width), self.locate(access, place, dtype)
        if scalar.dtype == BOOL:
            value = self.builder.zext(value, type_of(dtype, width))
        if isinstance(pointer.type, ir.VectorType):
            name = f"llvm.masked.scatter.{mangled(value.type)}.{mangled(pointer.type)}"
            options = I32(dtype.itemsize), _all_lanes(width)
            call(self.builder, name, ir.VoidType(), value, pointer, *options)
        else:
            self.builder.store(value, pointer, align=dtype.itemsize)


def _in_memory(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return _BYTE if dtype == BOOL else dtype


def _all_lanes(width: int) -> ir.Constant:
    return vector_of(type_of(BOOL), [True] * width)


_SPECIAL: dict[str, Callable[[_Emitter, Scalar], ir.Value]] = {
    "job": lambda self, _: self.job,
    "read": lambda self, x: self.builder.load(self.slot(x.detail), typ=type_of(x.dtype, x.width)),
    "any": lambda self, x: any_lane(self.builder, self.value(x.arguments[0])),
    "half": lambda self, x: half(self.builder, self.value(x.arguments[0]), x.detail),
    "allocate": _Emitter.allocate,
    "advance": _Emitter.advance,
    "load": _Emitter.load,
}
