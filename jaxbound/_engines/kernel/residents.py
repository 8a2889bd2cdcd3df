"""Variables that stay in memory, so that code which does not touch them pays nothing for them.

A solve's state is too large for the registers, and most of it serves rare phases. Left to LLVM, it
is copied between spill slots at every branch, and allocating registers takes most of the time.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from jaxbound._engines.kernel.analysis import operands_of
from jaxbound._engines.kernel.blocks import Branch, Loop
from jaxbound._engines.kernel.memory import Variable, Write
from jaxbound._engines.kernel.scalars import Block, Graph, Scalar, building


@dataclass(eq=False)
class Resident(Variable):
    """While its value is `lent`, a branch that changes that value does so in place."""

    lent: Scalar | None = None

    def lend(self) -> Scalar:
        """Read it. The lender must `write` it again, unless what it wants there is still `lent`."""
        if self.lent is None or not self.lent.block.is_open:
            self.lent = self.read()
        return self.lent

    def write(self, value: Scalar, block: Block | None = None) -> None:
        super().write(value, block)
        self.lent = None


def lender_of(value: Scalar) -> Resident | None:
    """The resident that holds this value, unless a later trip of a loop would look for it there."""
    if type(value.detail) is not Resident or value.detail.lent is not value:
        return None
    is_in_loop = any(block.floor for block in building.get().blocks[value.block.depth + 1 :])
    return None if is_in_loop else value.detail


class _Span(NamedTuple):
    """The positions of a statement and of the last one inside it, and what it writes."""

    first: int
    last: int
    written: list[Resident]


def sink_reads(graph: Graph) -> list[Resident]:
    """Take out the reads of residents, to be loaded where they are used. Returns the residents.

    A read that is used after a write stays, just before the statement that holds the write.
    """
    positions, spans, last_uses = count(1), dict[int, _Span](), defaultdict[Scalar, int](int)
    waiting: dict[Resident, list[Scalar]] = defaultdict(list)

    def measure(block: Block) -> list[Resident]:
        written = []
        for statement in block.statements:
            first, own = next(positions), []
            for operand in operands_of(statement):
                last_uses[operand] = first
            if type(statement) in (Branch, Loop):
                own = measure(statement.body)
            elif type(statement) is Write and type(statement.variable) is Resident:
                own = [statement.variable]
            if own:
                spans[id(statement)] = _Span(first, next(positions), own)
                written += own
        return list(dict.fromkeys(written))

    def place(block: Block) -> None:
        statements: list[Any] = []
        for statement in block.statements:
            if type(statement) is Scalar and type(statement.detail) is Resident:
                waiting[statement.detail].append(statement)
                continue
            if span := spans.get(id(statement)):
                limit = span.first if type(statement) is Loop else span.last
                for reads in map(waiting.__getitem__, span.written):
                    statements += [read for read in reads if last_uses[read] > limit]
                    reads[:] = [read for read in reads if span.first < last_uses[read] <= limit]
            if type(statement) in (Branch, Loop):
                place(statement.body)
            statements.append(statement)
        block.statements = statements

    residents = measure(graph.blocks[0])
    place(graph.blocks[0])
    return residents
