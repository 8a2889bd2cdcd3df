"""Branches and loops. All lanes take them together, and masks keep the lanes' results apart."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxbound._engines.kernel.memory import Position, Variable, as_scalar
from jaxbound._engines.kernel.scalars import (
    BOOL,
    INDEX,
    Block,
    Scalar,
    building,
    constant,
    expression,
)


class Branch(NamedTuple):
    condition: Scalar
    body: Block


class Loop(NamedTuple):
    """Its body repeats until one of the body's own `Exit`s is taken."""

    body: Block


class Exit(NamedTuple):
    unless: Scalar


@contextmanager
def branch(taken: Scalar) -> Iterator[None]:
    """Statements that run if any live lane has `taken` them."""
    outer, live = building.get().blocks[-1], among_live(taken)
    condition = in_any_lane(live)
    with _opened(Block(outer.depth + 1, live=live)) as body:
        yield
    outer.statements.append(Branch(condition, body))


@contextmanager
def loop(*, over_array: bool = False) -> Iterator[None]:
    # The loop joins its block last, so that what has moved out of it comes first.
    outer = building.get().blocks[-1]
    with _opened(Block(outer.depth + 1, outer.floor or outer, outer.live, over_array)) as body:
        yield
    outer.statements.append(Loop(body))


def go_on_while(condition: Scalar) -> None:
    """Leave the loop unless `condition` holds in a live lane. Only such lanes stay live."""
    body = building.get().blocks[-1]
    body.live = among_live(condition)
    body.statements.append(Exit(in_any_lane(body.live)))


@contextmanager
def counting(
    start: Position, stop: Position, step: int = 1, *, over_array: bool = False
) -> Iterator[Scalar]:
    """A loop over `range(start, stop, step)`, which must not be empty."""
    counter = Variable(INDEX)
    counter.write(as_scalar(start))
    with loop(over_array=over_array):
        count = counter.read()
        yield count
        counter.write(count + step)
        building.get().blocks[-1].statements.append(Exit(count + step < stop))


def live_lanes() -> Scalar:
    live = building.get().blocks[-1].live
    return constant(True, BOOL) if live is None else live


def among_live(condition: Scalar) -> Scalar:
    # With one lane, code that runs at all is live.
    return condition if building.get().lanes == 1 else live_lanes() & condition


def in_any_lane(condition: Scalar) -> Scalar:
    if condition.is_constant or building.get().lanes == 1:
        return condition
    return expression("any", BOOL, (condition,))


def count_lanes(condition: Scalar) -> Scalar:
    return expression("count", INDEX, (condition,), building.get().lanes)


def merge(taken: Scalar, new: Scalar, old: Scalar) -> Scalar:
    """`select`, inside a branch or a loop that runs only if some lane has `taken` it.

    If the lanes cannot disagree it is just `new`, so a loop's counter stays one number.
    """
    if new is old or taken.is_constant or building.get().lanes == 1:
        return new
    return expression("merge", new.dtype, (taken, new, old))


def outside_array_loops() -> Block:
    return next(block for block in reversed(building.get().blocks) if not block.is_array_loop)


@contextmanager
def _opened(block: Block) -> Iterator[Block]:
    blocks = building.get().blocks
    blocks.append(block)
    yield block
    blocks.pop().is_open = False
