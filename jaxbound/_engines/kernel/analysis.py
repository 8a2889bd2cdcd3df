"""Passes over a finished graph: what differs between lanes, what is needed, and what can fuse."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from jaxbound._engines.kernel.blocks import Branch, Exit, Loop
from jaxbound._engines.kernel.memory import Store, Write
from jaxbound._engines.kernel.scalars import Block, Graph, Scalar


def widen(graph: Graph) -> None:
    """Give every lane its own copy of what depends on a problem. The rest stays one number."""
    if graph.lanes == 1:
        return
    users: dict[Any, list[Any]] = defaultdict(list)
    for statement, _ in _statements(graph.blocks[0]):
        for source, user in _flows(statement):
            users[source].append(user)
    pending = [source for source in users if source.width > 1]
    while pending:
        for user in users.get(pending.pop(), ()):
            if user.width == 1:
                user.width = graph.lanes
                pending.append(user)


def _flows(statement: Any) -> list[tuple[Any, Any]]:
    """Pairs of which the second differs between lanes if the first does."""
    if type(statement) is Scalar:
        sources: tuple[Any, ...] = statement.arguments
        match statement.operation:
            case "any" | "count":
                sources = ()
            case "read":
                sources = (statement.detail,)
            case "merge":
                sources = sources[:2]
            case "load":
                sources = (statement.detail.interleaving, sources[1]) if len(sources) == 2 else ()
        return [(source, statement) for source in sources]
    if type(statement) is Write:
        return [(statement.value, statement.variable)]
    if type(statement) is Store and len(statement.place) == 2:
        return [(one, statement.access.interleaving) for one in (statement.value, *statement.place)]
    return []


def prune(graph: Graph) -> None:
    """Drop all that does not lead to the caller's memory."""
    writers: dict[Any, list[Any]] = defaultdict(list)
    around: dict[int, Any] = {}
    pending: list[Any] = []
    for statement, parent in _statements(graph.blocks[0]):
        around[id(statement)] = parent
        if type(statement) is Write:
            writers[statement.variable].append(statement)
        elif type(statement) is Store:
            writers[statement.buffer].append(statement)
        elif type(statement) is Exit:
            writers[parent.body].append(statement)
        elif type(statement) is Scalar and statement.operation == "atomic_add":
            pending.append(statement)
    pending += writers[None]
    needed: set[int] = set()
    while pending:
        statement = pending.pop()
        if id(statement) in needed or statement is None:
            continue
        needed.add(id(statement))
        pending.append(around.get(id(statement)))
        pending += _needs(statement, writers)
    _keep(graph.blocks[0], needed.__contains__)


def _needs(statement: Any, writers: dict[Any, list[Any]]) -> Any:
    if type(statement) is Loop:
        return writers[statement.body]
    if type(statement) is Scalar:
        if statement.operation in ("read", "allocate"):
            return writers[statement.detail]
        if statement.operation == "merge" and statement.arguments[0].width == 1:
            statement.operation, statement.arguments = "copy", statement.arguments[1:2]
    return operands_of(statement)


def fuse(graph: Graph) -> None:
    """Fuse each product that only a sum reads into that sum.

    LLVM could, but its choices differ between versions and processors, and so would the results.
    """
    statements = [statement for statement, _ in _statements(graph.blocks[0])]
    readers = Counter(operand for statement in statements for operand in operands_of(statement))
    fused: set[int] = set()
    for total in statements:
        if type(total) is not Scalar or total.operation not in ("add", "sub"):
            continue
        for side in (1, 0):
            product, other = total.arguments[side], total.arguments[1 - side]
            is_product = product.operation == "mul" and product.dtype.kind == "f"
            if is_product and readers[product] == 1 and product.block is total.block:
                negated = None if total.operation == "add" else 0 if side else 2
                total.operation, total.detail = "multiply_add", negated
                total.arguments = (*product.arguments, other)
                fused.add(id(product))
                break
    _keep(graph.blocks[0], lambda name: name not in fused)


def operands_of(statement: Any) -> tuple[Scalar, ...]:
    match statement:
        case Scalar():
            return statement.arguments
        case Write(_, value) | Branch(value, _) | Exit(value):
            return (value,)
        case Store(_, _, place, value):
            return (*place, value)
    return ()


def _keep(block: Block, is_kept: Callable[[int], bool]) -> None:
    block.statements = [one for one in block.statements if is_kept(id(one))]
    for statement in block.statements:
        if type(statement) in (Branch, Loop):
            _keep(statement.body, is_kept)


def _statements(outermost: Block) -> Iterator[tuple[Any, Any]]:
    """Each statement, with the branch or loop that holds it."""
    pending: list[tuple[Block, Any]] = [(outermost, None)]
    while pending:
        block, parent = pending.pop()
        for statement in block.statements:
            if type(statement) in (Branch, Loop):
                pending.append((statement.body, statement))
            yield statement, parent
