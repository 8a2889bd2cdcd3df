"""The values of a kernel: single numbers, and the few operations to which all else is reduced.

A scalar stands for one number of one problem. Whether it becomes a SIMD vector is settled later, by
`analysis`. Making one folds constants, reuses an equal expression, and moves it out of the loops
that it does not depend on. No operation can trap, so all of that is safe. Arithmetic is IEEE's,
except that a product and a sum may fuse, and that the sign of a zero sum may be lost. A
processor may also have its own ways in float32.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int64), np.dtype(object)


@dataclass(eq=False)
class Block:
    """Statements that run in order.

    Attributes:
        floor: The outermost block that an expression made here may move to. Moving it out of a
            branch would have it computed when it is not needed.
        live: The lanes whose results are wanted, if not all.
        is_array_loop: Whether it runs once for each entry of an array.
    """

    depth: int
    floor: "Block | None" = None
    live: "Scalar | None" = None
    is_array_loop: bool = False
    statements: list[Any] = field(default_factory=list)
    is_open: bool = True


@dataclass(eq=False)
class Graph:
    """A kernel under construction.

    Attributes:
        lanes: How many problems it works on at once.
        loop_width: How many entries of an array a loop may take at once.
        unrolled: The longest axis that is written out and not looped over.
        in_float32: The processor's own ways to do "div", "maximum" and "minimum", if any.
        blocks: Those that are open, outermost first.
    """

    lanes: int
    loop_width: int
    unrolled: int
    in_float32: Mapping[str, Callable[["Scalar", "Scalar"], "Scalar"]] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=lambda: [Block(0)])
    expressions: dict[Any, "Scalar"] = field(default_factory=dict)


building: ContextVar[Graph] = ContextVar("building")


def _binary(operation: str, swapped: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    def method(self: "Scalar", other: Any) -> "Scalar":
        if type(other) is not Scalar:
            if not isinstance(other, int | float | np.generic):
                return NotImplemented
            other = constant(other, self.dtype)
        return _combine(operation, other, self) if swapped else _combine(operation, self, other)

    return method


class Scalar:
    """An operation on other scalars. `==` is identity, so use `eq` and `ne` to compare values.

    Attributes:
        detail: The value of a constant, or whatever else the operation needs.
        width: How many numbers it has at run time.
    """

    __slots__ = ("arguments", "block", "detail", "dtype", "operation", "width")
    __array_ufunc__ = None  # A NumPy number on the left defers to the operators below.

    def __init__(
        self,
        operation: str,
        dtype: np.dtype[Any],
        arguments: tuple["Scalar", ...],
        detail: Any,
        block: Block,
    ) -> None:
        self.operation, self.dtype, self.arguments = operation, dtype, arguments
        self.detail, self.block, self.width = detail, block, 1

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    __add__, __radd__ = _binary("add"), _binary("add", swapped=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    # On integers these round toward zero, and the divisor must be neither 0 nor −1.
    __floordiv__, __mod__ = _binary("div"), _binary("rem")
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    # A shift must be by fewer bits than the type has. A signed integer keeps its sign.
    __lshift__, __rshift__ = _binary("shift_left"), _binary("shift_right")
    __lt__, __gt__ = _binary("lt"), _binary("lt", swapped=True)
    __le__, __ge__ = _binary("le"), _binary("le", swapped=True)
    eq, ne = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Scalar":
        if self.operation == "neg":
            return self.arguments[0]
        return self if _is_structural_zero(self) else apply("neg", self.dtype, self)

    def __invert__(self) -> "Scalar":
        return self.arguments[0] if self.operation == "not" else apply("not", self.dtype, self)

    def __abs__(self) -> "Scalar":
        if self.dtype.kind == "f":
            return apply("abs", self.dtype, self)
        return select(self < 0, -self, self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's scalar has no value yet; use select")

    def astype(self, dtype: Any) -> "Scalar":
        """A float saturates as it becomes an integer, and NaN becomes 0."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if _is_structural_zero(self):
            return structural_zero(dtype)
        if dtype == BOOL:
            return self.ne(0)
        if self.is_constant and (self.dtype.kind != "f" or dtype.kind == "f"):
            with np.errstate(all="ignore"):
                return constant(self.detail.astype(dtype), dtype)
        return expression("convert", dtype, (self,))

    def view(self, dtype: Any) -> "Scalar":
        """The same bits, as another type of the same size."""
        dtype = np.dtype(dtype)
        if self.is_constant:
            return constant(self.detail.view(dtype), dtype)
        return self if dtype == self.dtype else expression("view", dtype, (self,))


def constant(value: Any, dtype: Any) -> Scalar:
    graph, dtype = building.get(), np.dtype(dtype)
    number = dtype.type(value)
    key = dtype, number.tobytes()
    if key not in graph.expressions:
        graph.expressions[key] = Scalar("constant", dtype, (), number, graph.blocks[0])
    return graph.expressions[key]


def structural_zero(dtype: Any) -> Scalar:
    """A zero that marks an absent term, so that even its product with NaN is absent."""
    graph, dtype = building.get(), np.dtype(dtype)
    fresh = Scalar("constant", dtype, (), dtype.type(0), graph.blocks[0])
    return graph.expressions.setdefault((dtype, None), fresh)


def _is_structural_zero(x: Scalar) -> bool:
    return x.is_constant and building.get().expressions.get((x.dtype, None)) is x


def expression(
    operation: str, dtype: np.dtype[Any], arguments: tuple[Scalar, ...], detail: Any = None
) -> Scalar:
    """A value that depends on nothing but its arguments."""
    graph, key = building.get(), (operation, dtype, arguments, detail)
    known = graph.expressions.get(key)
    if known is not None and known.block.is_open:
        return known
    home, width = graph.blocks[-1].floor or graph.blocks[-1], 1
    for argument in arguments:
        if argument.block.depth > home.depth:
            home = argument.block
        if argument.width > width:
            width = argument.width
    graph.expressions[key] = made = Scalar(operation, dtype, arguments, detail, home)
    made.width = width
    home.statements.append(made)
    if operation in _COMMUTATIVE:
        graph.expressions[operation, dtype, arguments[::-1], detail] = made
    return made


def effect(operation: str, dtype: np.dtype[Any], *arguments: Scalar, detail: Any = None) -> Scalar:
    """A value that depends on when it is computed, so it stays where it is made."""
    block = building.get().blocks[-1]
    block.statements.append(Scalar(operation, dtype, arguments, detail, block))
    return block.statements[-1]


_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"lt", "le", "eq", "ne"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "rem": np.fmod},
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"shift_left": np.left_shift, "shift_right": np.right_shift},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"neg": np.negative, "abs": np.abs, "sqrt": np.sqrt, "copysign": np.copysign},
    **{"floor": np.floor, "ceil": np.ceil, "rint": np.rint},
}


def apply(operation: str, dtype: np.dtype[Any], *arguments: Scalar) -> Scalar:
    if arguments[0].is_constant and arguments[-1].is_constant:
        with np.errstate(all="ignore"):
            return constant(_FOLDS[operation](*(one.detail for one in arguments)), dtype)
    return expression(operation, dtype, arguments)


def _combine(operation: str, a: Scalar, b: Scalar) -> Scalar:
    assert a.dtype == b.dtype, f"{operation} of {a.dtype} and {b.dtype}"
    if operation in _COMPARISONS:
        return apply(operation, BOOL, a, b)
    if a.is_constant and (simpler := _simplify_left(operation, a, b)) is not None:
        return simpler
    if b.is_constant and (simpler := _simplify_right(operation, a, b)) is not None:
        return simpler
    own = _in_own_way(operation, a, b)
    return apply(operation, a.dtype, a, b) if own is None else own


def _in_own_way(operation: str, a: Scalar, b: Scalar) -> Scalar | None:
    way = building.get().in_float32.get(operation)
    is_folded = a.is_constant and b.is_constant
    return None if way is None or a.dtype != np.float32 or is_folded else way(a, b)


def _simplify_left(operation: str, known: Scalar, other: Scalar) -> Scalar | None:
    if operation in ("mul", "div") and _is_structural_zero(known):
        return known
    if operation == "sub" and _is_structural_zero(known):
        return -other
    return _simplify_right(operation, other, known) if operation in _COMMUTATIVE else None


def _simplify_right(operation: str, other: Scalar, known: Scalar) -> Scalar | None:
    value = known.detail
    if operation == "mul" and value == 0:
        return known if known.dtype.kind != "f" or _is_structural_zero(known) else None
    if operation in ("add", "sub", "or", "xor") and value == 0:
        return other
    if operation in ("mul", "div") and value == 1:
        return other
    if known.dtype == BOOL and operation in ("and", "or"):
        return other if value == (operation == "and") else known
    return None


def select(condition: Scalar, if_true: Any, if_false: Any) -> Scalar:
    """One of the two may be a Python number."""
    if type(if_true) is not Scalar:
        if_true = constant(if_true, if_false.dtype)
    elif type(if_false) is not Scalar:
        if_false = constant(if_false, if_true.dtype)
    if condition.is_constant:
        return if_true if condition.detail else if_false
    if if_true is if_false:
        return if_true
    if if_true.is_constant and if_false.is_constant and if_true.detail == if_false.detail:
        for one in (if_true, if_false):
            if _is_structural_zero(one):
                return one
    if condition.operation == "not":
        return select(condition.arguments[0], if_false, if_true)
    return expression("select", if_true.dtype, (condition, if_true, if_false))


def is_nan(x: Scalar) -> Scalar:
    return x.ne(x)


def maximum(a: Scalar, b: Any) -> Scalar:
    """NaN if either is."""
    return _extreme("maximum", a, b, lambda a, b: a > b)


def minimum(a: Scalar, b: Any) -> Scalar:
    """NaN if either is."""
    return _extreme("minimum", a, b, lambda a, b: a < b)


def _extreme(name: str, a: Scalar, b: Any, beats: Callable[[Scalar, Scalar], Scalar]) -> Scalar:
    b = b if type(b) is Scalar else constant(b, a.dtype)
    if (own := _in_own_way(name, a, b)) is not None:
        return own
    if b.is_constant:
        a, b = b, a
    # This is one instruction, which gives b if either is NaN.
    chosen = select(beats(a, b), a, b)
    return select(is_nan(a), a, chosen) if a.dtype.kind == "f" else chosen


def sqrt(x: Scalar) -> Scalar:
    return apply("sqrt", x.dtype, x)


def floor(x: Scalar) -> Scalar:
    return apply("floor", x.dtype, x)


def ceil(x: Scalar) -> Scalar:
    return apply("ceil", x.dtype, x)


def rint(x: Scalar) -> Scalar:
    """The nearest whole number, with ties to the even one."""
    return apply("rint", x.dtype, x)


def copysign(size: Any, sign: Scalar) -> Scalar:
    size = size if type(size) is Scalar else constant(size, sign.dtype)
    return apply("copysign", sign.dtype, size, sign)


def fma(a: Scalar, b: Any, c: Any) -> Scalar:
    """a b + c with one rounding for certain, which is slow on a processor that lacks it."""
    b, c = (one if type(one) is Scalar else constant(one, a.dtype) for one in (b, c))
    return expression("fma", a.dtype, (a, b, c))


def rounded_product(a: Scalar, b: Scalar) -> Scalar:
    """a b, never fused with a sum."""
    return expression("rounded_product", a.dtype, (a, b))


def from_library(name: str, x: Scalar, where: Scalar, otherwise: Scalar) -> Scalar:
    """The C library's function `name` of x, called only `where` it is needed."""
    if where.is_constant and not where.detail:
        return otherwise
    return expression("library", x.dtype, (x, where, otherwise), name)
