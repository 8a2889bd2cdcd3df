"""LLVM's assembly language, written line by line.

`llvmlite.ir` would build the same text from objects, which takes as long as compiling it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from jaxbound._engines.kernel.scalars import BOOL, POINTER


class Operand(NamedTuple):
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def width(self) -> int:
        return int(self.type[1:].partition(" ")[0]) if self.type[0] == "<" else 1


@cache
def type_of(dtype: np.dtype[Any], width: int = 1) -> str:
    if dtype == POINTER:
        element = "ptr"
    elif dtype.kind == "f":
        element = "float" if dtype.itemsize == 4 else "double"
    else:
        element = f"i{1 if dtype == BOOL else 8 * dtype.itemsize}"
    return element if width == 1 else f"<{width} x {element}>"


@cache
def mangled(kind: str) -> str:
    """A type as it appears in the name of an intrinsic."""
    if kind[0] == "<":
        width, _, element = kind[1:-1].split()
        return f"v{width}{mangled(element)}"
    return {"ptr": "p0", "float": "f32", "double": "f64"}.get(kind, kind)


def literal(number: Any, width: int = 1) -> Operand:
    """A NumPy number in every lane. A float of either size is written as a double's bits."""
    is_float = number.dtype.kind == "f"
    text = f"0x{np.float64(number).view(np.uint64):016X}" if is_float else str(int(number))
    kind = type_of(number.dtype, width)
    return Operand(kind, text if width == 1 else f"splat ({type_of(number.dtype)} {text})")


def integers(kind: str, entries: Iterable[int]) -> Operand:
    texts = [f"{kind} {entry}" for entry in entries]
    return Operand(f"<{len(texts)} x {kind}>", f"<{', '.join(texts)}>")


def zero(kind: str) -> Operand:
    return Operand(kind, "zeroinitializer")


class Writer:
    """The body of a function, and what else its module needs.

    Attributes:
        block: The label of the basic block that is being written.
        others: The text of each other function of the module, by name.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.others: dict[str, str] = {}
        self._numbers = count()
        self.start("body")

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def value(self, kind: str, instruction: str) -> Operand:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return Operand(kind, name)

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def go_on_if(self, condition: Operand, otherwise: str, hint: str = "") -> None:
        rest = self.name()
        self.lines.append(f"br {condition}, label %{rest}, label %{otherwise}{hint}")
        self.start(rest)

    @contextmanager
    def only_if(self, condition: Operand, *, is_rare: bool = False) -> Iterator[None]:
        after = self.name()
        self.go_on_if(condition, after, ', !prof !{!"branch_weights", i32 1, i32 99}' * is_rare)
        yield
        self.jump(after)
        self.start(after)

    def call(self, name: str, result: str, *arguments: Operand) -> Operand:
        """Call a function of LLVM, or one of the `others`."""
        if name not in self.others:
            self.others[name] = f"declare {result} @{name}({', '.join(x.type for x in arguments)})"
        instruction = f"call {result} @{name}({', '.join(map(str, arguments))})"
        if result != "void":
            return self.value(result, instruction)
        self.lines.append(instruction)
        return Operand(result, "")
