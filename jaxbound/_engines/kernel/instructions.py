"""LLVM's instructions for each operation on scalars, at any width."""

from collections.abc import Callable

from jaxbound._engines.kernel.assembly import Operand, Writer, integers, mangled, type_of, zero
from jaxbound._engines.kernel.scalars import Scalar

_ON_FLOATS = {
    **{name: f"f{name}" for name in ("add", "sub", "mul", "div", "rem")},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
    "rounded_product": "fmul",
}
_ON_INTEGERS = {
    **{name: name for name in ("add", "sub", "mul", "and", "or", "xor")},
    **{"shift_left": "shl", "eq": "icmp eq", "ne": "icmp ne"},
}
_ON_SIGNED = {"div": "sdiv", "rem": "srem", "lt": "icmp slt", "le": "icmp sle"}
_ON_UNSIGNED = {"div": "udiv", "rem": "urem", "lt": "icmp ult", "le": "icmp ule"}
_BINARY = {
    "f": _ON_FLOATS,
    "i": _ON_INTEGERS | _ON_SIGNED | {"shift_right": "ashr"},
    **dict.fromkeys("ub", _ON_INTEGERS | _ON_UNSIGNED | {"shift_right": "lshr"}),
}
_INTRINSICS = {"abs": "fabs"} | {
    name: name
    for name in ("sqrt", "floor", "ceil", "rint", "copysign", "fma", "maximum", "minimum")
}


def compute(writer: Writer, scalar: Scalar, arguments: list[Operand]) -> Operand:
    """The value of `scalar`, whose `arguments` already have its width."""
    operation, result = scalar.operation, type_of(scalar.dtype, scalar.width)
    if operation in _OTHERS:
        return _OTHERS[operation](writer, scalar, result, *arguments)
    if operation in _INTRINSICS:
        return writer.call(f"llvm.{_INTRINSICS[operation]}.{mangled(result)}", result, *arguments)
    (kind, left), (_, right) = arguments
    instruction = _BINARY[scalar.arguments[0].dtype.kind][operation]
    return writer.value(result, f"{instruction} {kind} {left}, {right}")


def splat(writer: Writer, value: Operand, width: int) -> Operand:
    kind = f"<{width} x {value.type}>"
    first = writer.value(kind, f"insertelement {zero(kind)}, {value}, i32 0")
    return writer.value(kind, f"shufflevector {first}, {zero(kind)}, {zero(f'<{width} x i32>')}")


def any_lane(writer: Writer, flags: Operand) -> Operand:
    if flags.width == 1:
        return flags
    bits = writer.value(f"i{flags.width}", f"bitcast {flags} to i{flags.width}")
    return writer.value("i1", f"icmp ne {bits}, 0")


def count_lanes(writer: Writer, flags: Operand) -> Operand:
    bits = writer.value(f"i{flags.width}", f"bitcast {flags} to i{flags.width}")
    return writer.call("llvm.ctpop.i64", "i64", writer.value("i64", f"zext {bits} to i64"))


def half(writer: Writer, scalar: Scalar, vector: Operand) -> Operand:
    size, which, result = scalar.width, scalar.detail, type_of(scalar.dtype, scalar.width)
    if size == 1:
        return writer.value(result, f"extractelement {vector}, i32 {which}")
    entries = integers("i32", range(which * size, (which + 1) * size))
    return writer.value(result, f"shufflevector {vector}, {vector}, {entries}")


def _select(writer: Writer, _: Scalar, result: str, *arguments: Operand) -> Operand:
    return writer.value(result, "select {}, {}, {}".format(*arguments))


def _negative(writer: Writer, scalar: Scalar, result: str, x: Operand) -> Operand:
    is_float = scalar.dtype.kind == "f"
    return writer.value(result, f"fneg {x}" if is_float else f"sub {zero(result)}, {x.name}")


def _complement(writer: Writer, scalar: Scalar, result: str, x: Operand) -> Operand:
    ones = "-1" if scalar.width == 1 else f"splat ({type_of(scalar.dtype)} -1)"
    return writer.value(result, f"xor {x}, {ones}")


def _convert(writer: Writer, scalar: Scalar, result: str, x: Operand) -> Operand:
    old, new = scalar.arguments[0].dtype, scalar.dtype
    if old.kind == "f" and new.kind != "f":
        name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
        return writer.call(f"{name}.{mangled(result)}.{mangled(x.type)}", result, x)
    if old.kind == "f":
        widen, narrow = "fpext", "fptrunc"
    elif new.kind == "f":
        widen = narrow = "sitofp" if old.kind == "i" else "uitofp"
    else:
        widen, narrow = "sext" if old.kind == "i" else "zext", "trunc"
    instruction = narrow if new.itemsize < old.itemsize else widen
    return x if x.type == result else writer.value(result, f"{instruction} {x} to {result}")


def _from_library(
    writer: Writer, scalar: Scalar, result: str, x: Operand, where: Operand, otherwise: Operand
) -> Operand:
    # LLVM makes a call for each lane, so they stand once, in a function of their own.
    name = f"{scalar.detail}.{mangled(result)}"
    writer.others[name] = f"""declare {result} @llvm.{name}({result})
        define internal {result} @{name}({result} %x) {{
            %y = call {result} @llvm.{name}({result} %x)
            ret {result} %y
        }}"""
    before = writer.block
    with writer.only_if(any_lane(writer, where), is_rare=True):
        mended = _select(writer, scalar, result, where, writer.call(name, result, x), otherwise)
        inside = writer.block
    return writer.value(
        result, f"phi {result} [{otherwise.name}, %{before}], [{mended.name}, %{inside}]"
    )


def _multiply_add(writer: Writer, scalar: Scalar, result: str, *terms: Operand) -> Operand:
    signed = [
        _negative(writer, scalar, result, one) if place == scalar.detail else one
        for place, one in enumerate(terms)
    ]
    return writer.call(f"llvm.fmuladd.{mangled(result)}", result, *signed)


def _consecutive(writer: Writer, scalar: Scalar, result: str, first: Operand) -> Operand:
    return writer.value(result, f"add {first}, {integers('i64', range(scalar.width)).name}")


def _template(text: str) -> Callable[..., Operand]:
    return lambda writer, _, result, *x: writer.value(result, text.format(*x, result=result))


_OTHERS: dict[str, Callable[..., Operand]] = {
    "select": _select,
    "merge": _select,
    "neg": _negative,
    "not": _complement,
    "copy": lambda _, __, ___, x: x,
    "view": _template("bitcast {} to {result}"),
    "convert": _convert,
    "multiply_add": _multiply_add,
    "library": _from_library,
    "consecutive": _consecutive,
    "atomic_add": _template("atomicrmw add {}, {} monotonic"),
    "atomic_load": _template("load atomic i64, {} monotonic, align 8"),
}
