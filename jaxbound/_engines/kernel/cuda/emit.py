"""From a finished graph to an LLVM function for a GPU: what differs from one for a CPU."""

from typing import Any, NamedTuple

import numpy as np

from jaxbound._engines.kernel.assembly import Operand, literal, type_of
from jaxbound._engines.kernel.cuda.entry import WARP
from jaxbound._engines.kernel.emit import ENTRY, Emitter
from jaxbound._engines.kernel.memory import PLAIN, Interleaving, Variable
from jaxbound._engines.kernel.residents import Resident
from jaxbound._engines.kernel.runtime import packaged
from jaxbound._engines.kernel.scalars import Graph, Scalar

BLOCK = 128
# A multiprocessor must hold so many blocks at once, which limits a thread's registers.
_FEWEST_BLOCKS = 2
# The driver sets local memory aside for every thread that the device could hold, outside XLA's
# allocator. A thread that needs more bytes than this gets them from XLA.
_MOST_LOCAL = 4096
_WHOLE_WARP, _SCRATCH = Operand("i32", "-1"), Operand("ptr", "%scratch")


class Module(NamedTuple):
    """LLVM's text, and the bytes that each thread needs in the kernel's last parameter."""

    source: str
    scratch: int


def emit(graph: Graph, residents: list[Resident], parameters: int) -> Module:
    """A kernel that takes so many pointers, and then one to the scratch."""
    emitter = _ThreadEmitter(residents)
    emitter.block(graph.blocks[0])
    words, word = emitter.most_scratch, f"i{8 * emitter.word}"
    is_local = words * emitter.word <= _MOST_LOCAL
    if is_local:
        entry, start = word, [f"%scratch = alloca [{words} x {word}]"]
    else:
        # A warp's threads have their copies of each word side by side.
        entry = f"[{WARP} x {word}]"
        start = [
            "%wide = zext i32 %thread to i64",
            f"%warp = udiv i64 %wide, {WARP}",
            f"%within = urem i64 %wide, {WARP}",
            f"%of_warp = getelementptr [{words} x {entry}], ptr %all, i64 %warp",
            f"%scratch = getelementptr {word}, ptr %of_warp, i64 %within",
        ]
    pointers = ", ".join(f"ptr noalias %parameter{place}" for place in range(parameters))
    lines = [
        f"%Entry = type {{{entry}}}",
        packaged("cuda/library.ll") if emitter.needs_library else "",
        *emitter.writer.others.values(),
        *(f"declare i32 @{_REGISTER}{name}.x()" for name in ("tid", "ctaid", "nctaid")),
        f"define ptx_kernel void @{ENTRY}({pointers}, ptr noalias %all) #0 {{",
        *_POSITION,
        *start,
        *emitter.prologue,
        "br label %body",
        *emitter.writer.lines,
        "ret void }",
        # XLA's threads on a CPU flush subnormal numbers too.
        'attributes #0 = {nounwind "denormal-fp-math-f32"="preserve-sign"}',
        "!nvvm.annotations = !{!0, !1}",
        f'!0 = !{{ptr @{ENTRY}, !"maxntidx", i32 {BLOCK}}}',
        f'!1 = !{{ptr @{ENTRY}, !"minctasm", i32 {_FEWEST_BLOCKS}}}',
    ]
    return Module("\n".join(lines), 0 if is_local else words * emitter.word)


_REGISTER = "llvm.nvvm.read.ptx.sreg."
_POSITION = [
    f"%in_block = call i32 @{_REGISTER}tid.x()",
    f"%block = call i32 @{_REGISTER}ctaid.x()",
    f"%blocks = call i32 @{_REGISTER}nctaid.x()",
    f"%before = mul i32 %block, {BLOCK}",
    "%thread = add i32 %before, %in_block",
    f"%threads = mul i32 %blocks, {BLOCK}",
    f"%lane = urem i32 %in_block, {WARP}",
]


class _ThreadEmitter(Emitter):
    """Every number in scratch takes a `word` of bytes, so threads never share one."""

    def __init__(self, residents: list[Resident]) -> None:
        self.word, self.needs_library = 1, False
        super().__init__(residents)

    def scalar(self, scalar: Scalar) -> Operand:
        call, result = self.writer.call, type_of(scalar.dtype)
        match scalar.operation, scalar.arguments:
            case "parameter", _:
                return Operand("ptr", f"%parameter{scalar.detail}")
            case "thread" | "threads" | "lane", _:
                return Operand(result, f"%{scalar.operation}")
            case "ballot", (flag,):
                return call("llvm.nvvm.vote.ballot.sync", result, _WHOLE_WARP, self.value(flag))
            case "population", (bits,):
                return call("llvm.ctpop.i32", result, self.value(bits))
            case "from_first_lane", (own,):
                lanes = literal(np.int32(0)), literal(np.int32(WARP - 1))
                return call(
                    "llvm.nvvm.shfl.sync.idx.i32", result, _WHOLE_WARP, self.value(own), *lanes
                )
            case "reciprocal", (x,):
                return call("llvm.nvvm.rcp.approx.ftz.f", result, self.value(x))
            case "sqrt", (x,) if result == "float":  # The exact one is a subroutine.
                return call("llvm.nvvm.sqrt.approx.ftz.f", result, self.value(x))
            case "rem", arguments if scalar.dtype.kind == "f":
                return self._from_library("remainder", *map(self.value, arguments))
            case "library", (x, where, otherwise):
                found = Variable(scalar.dtype)
                self.write(found, self.value(otherwise))
                with self.writer.only_if(self.value(where), is_rare=True):
                    self.write(found, self._from_library(scalar.detail, self.value(x)))
                return self.writer.value(result, f"load {result}, {self.slot(found)}")
        return super().scalar(scalar)

    def _from_library(self, name: str, *arguments: Operand) -> Operand:
        """A function of `library.ll`, all of which work in float64."""
        writer, kind, self.needs_library = self.writer, arguments[0].type, True
        if kind == "float":
            arguments = tuple(writer.value("double", f"fpext {x} to double") for x in arguments)
        found = writer.value(
            "double", f"call double @jaxbound_{name}({', '.join(map(str, arguments))})"
        )
        return writer.value(kind, f"fptrunc {found} to float") if kind == "float" else found

    def reserve(self, count: int, dtype: Any) -> Operand:
        start, self.word = self.scratch_used, max(self.word, dtype.itemsize)
        self.scratch_used += count
        self.most_scratch = max(self.most_scratch, self.scratch_used)
        return self.writer.value("ptr", f"getelementptr %Entry, {_SCRATCH}, i64 {start}")

    def offset(
        self, base: Operand, count: Operand, dtype: Any, within: Interleaving = PLAIN
    ) -> Operand:
        if within is PLAIN:
            return super().offset(base, count, dtype)
        return self.writer.value("ptr", f"getelementptr %Entry, {base}, {count}")
