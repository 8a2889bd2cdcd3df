"""LLVM's instructions for each operation on scalars, at any width."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from jaxbound._engines.kernel.scalars import BOOL, POINTER, Scalar

_ON_FLOATS = {"rounded_product": "fmul"} | {
    name: f"f{name}" for name in ("add", "sub", "mul", "div", "rem", "neg")
}
_ON_INTEGERS = {
    **{name: name for name in ("add", "sub", "mul", "neg", "xor")},
    **{"and": "and_", "or": "or_", "not": "not_", "shift_left": "shl"},
}
_ON_SIGNED = _ON_INTEGERS | {"div": "sdiv", "rem": "srem", "shift_right": "ashr"}
_ON_UNSIGNED = _ON_INTEGERS | {"div": "udiv", "rem": "urem", "shift_right": "lshr"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "rint", "copysign", "fma")
}
I32, I64 = ir.IntType(32), ir.IntType(64)


@cache
def type_of(dtype: np.dtype[Any], width: int = 1) -> ir.Type:
    if dtype == POINTER:
        element = ir.PointerType()
    elif dtype.kind == "f":
        element = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        element = ir.IntType(1 if dtype == BOOL else 8 * dtype.itemsize)
    return element if width == 1 else ir.VectorType(element, width)


def mangled(kind: ir.Type) -> str:
    """A type as it appears in the name of an intrinsic."""
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{mangled(kind.element)}"
    return "p0" if isinstance(kind, ir.PointerType) else kind.intrinsic_name


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call a function of LLVM or of the C library."""
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def vector_of(kind: ir.Type, entries: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(kind, len(entries)), list(entries))


def splat(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    blank = ir.Constant(ir.VectorType(value.type, width), None)
    first = builder.insert_element(blank, value, I32(0))
    return builder.shuffle_vector(first, blank, _zeros(width))


@cache
def _zeros(width: int) -> ir.Constant:
    return vector_of(I32, [0] * width)


def compute(builder: ir.IRBuilder, scalar: Scalar, arguments: list[ir.Value]) -> ir.Value:
    """The value of `scalar`, whose `arguments` already have its width."""
    operation = scalar.operation
    if operation in _OTHERS:
        return _OTHERS[operation](builder, scalar, *arguments)
    kind = scalar.arguments[0].dtype.kind
    if operation in _COMPARISONS:
        unordered = builder.fcmp_unordered if operation == "ne" else builder.fcmp_ordered
        compare = {"f": unordered, "i": builder.icmp_signed}.get(kind, builder.icmp_unsigned)
        return compare(_COMPARISONS[operation], *arguments)
    if kind != "f":
        return getattr(builder, (_ON_SIGNED if kind == "i" else _ON_UNSIGNED)[operation])(
            *arguments
        )
    if operation in _ON_FLOATS:
        return getattr(builder, _ON_FLOATS[operation])(*arguments)
    result = arguments[0].type
    return call(builder, f"llvm.{_INTRINSICS[operation]}.{mangled(result)}", result, *arguments)


def any_lane(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    if not isinstance(flags.type, ir.VectorType):
        return flags
    bits = builder.bitcast(flags, ir.IntType(flags.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _convert(builder: ir.IRBuilder, scalar: Scalar, value: ir.Value) -> ir.Value:
    old, new, result = scalar.arguments[0].dtype, scalar.dtype, type_of(scalar.dtype, scalar.width)
    if old.kind == "f" and new.kind != "f":
        name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
        return call(builder, f"{name}.{mangled(result)}.{mangled(value.type)}", result, value)
    if old.kind == "f":
        widen, narrow = builder.fpext, builder.fptrunc
    elif new.kind == "f":
        widen = narrow = builder.sitofp if old.kind == "i" else builder.uitofp
    else:
        widen, narrow = builder.sext if old.kind == "i" else builder.zext, builder.trunc
    return (narrow if new.itemsize < old.itemsize else widen)(value, result)


def _from_library(
    builder: ir.IRBuilder, scalar: Scalar, x: ir.Value, where: ir.Value, otherwise: ir.Value
) -> ir.Value:
    # LLVM makes a call for each lane, so they stand once, in a function of their own.
    name = f"{scalar.detail}.{mangled(x.type)}"
    if name not in builder.module.globals:
        function = ir.Function(builder.module, ir.FunctionType(x.type, [x.type]), name)
        function.linkage = "internal"
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(call(inner, f"llvm.{name}", x.type, *function.args))
    before = builder.block
    with builder.if_then(any_lane(builder, where), likely=False):
        mended = builder.select(where, call(builder, name, x.type, x), otherwise)
        inside = builder.block
    result = builder.phi(x.type)
    result.add_incoming(otherwise, before)
    result.add_incoming(mended, inside)
    return result


def _multiply_add(builder: ir.IRBuilder, scalar: Scalar, *terms: ir.Value) -> ir.Value:
    signed = [builder.fneg(one) if k == scalar.detail else one for k, one in enumerate(terms)]
    return call(builder, f"llvm.fmuladd.{mangled(terms[0].type)}", terms[0].type, *signed)


def _consecutive(builder: ir.IRBuilder, scalar: Scalar, first: ir.Value) -> ir.Value:
    return builder.add(first, vector_of(I64, range(scalar.width)))


def half(builder: ir.IRBuilder, vector: ir.Value, which: int) -> ir.Value:
    size = vector.type.count // 2
    if size == 1:
        return builder.extract_element(vector, I32(which))
    entries = vector_of(I32, range(which * size, (which + 1) * size))
    return builder.shuffle_vector(vector, vector, entries)


_OTHERS: dict[str, Callable[..., ir.Value]] = {
    "select": lambda builder, _, *arguments: builder.select(*arguments),
    "merge": lambda builder, _, *arguments: builder.select(*arguments),
    "copy": lambda _, __, value: value,
    "view": lambda builder, x, value: builder.bitcast(value, type_of(x.dtype, x.width)),
    "convert": _convert,
    "multiply_add": _multiply_add,
    "library": _from_library,
    "consecutive": _consecutive,
    "atomic_add": lambda builder, _, *arguments: builder.atomic_rmw("add", *arguments, "monotonic"),
    "atomic_load": lambda builder, _, pointer: builder.load_atomic(
        pointer, "monotonic", 8, typ=I64
    ),
}
