"""Branches and loops."""

from collections.abc import Sequence

from jaxbound._core.zeros import ALONG_UNIT_VECTORS
from jaxbound._engines.kernel.arrays import Array, Registers, Stored, compact, current
from jaxbound._engines.kernel.blocks import (
    among_live,
    branch,
    count_lanes,
    counting,
    go_on_while,
    in_any_lane,
    loop,
)
from jaxbound._engines.kernel.carries import Carry, Outcomes
from jaxbound._engines.kernel.interpreter import interpret
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import Position, Variable
from jaxbound._engines.kernel.routines import Routine, Step, Value
from jaxbound._engines.kernel.rules.shapes import view
from jaxbound._engines.kernel.rules.table import count_scalars, rule
from jaxbound._engines.kernel.scalars import BOOL, INDEX, Scalar, building, constant, select
from jaxbound._engines.kernel.storing import cheap, is_unreadable, settle

# A check of a minimum costs about as much as this many trips.
_PATIENCE = 2
# Most are usually zeros. If none is, so many take a few seconds to compile.
_MOST_TANGENT_SCALARS = 40_000


@rule("cond")
def _cond(step: Step, which: Array, *operands: Array) -> list[Array]:
    branches, index = dict(enumerate(step.params["branches"])), which.at(())
    last = len(branches) - 1
    if index.is_constant:
        return interpret(branches[min(max(int(index.detail), 0), last)], operands)
    # A branch without steps costs nothing, so every lane starts with its results.
    idle = next((place for place, routine in branches.items() if not routine.steps), None)
    defaults = (
        [None] * len(step.outputs) if idle is None else interpret(branches.pop(idle), operands)
    )
    outcomes = Outcomes(step.outputs, defaults)
    for place, routine in branches.items():
        taken = _is_taken(index, place, last)
        with branch(taken):
            outcomes.write(taken, interpret(routine, operands))
    return outcomes.read()


def _is_taken(index: Scalar, place: int, last: int) -> Scalar:
    if last == 1 and index.operation == "convert" and index.arguments[0].dtype.kind == "b":
        return index.arguments[0] if place else ~index.arguments[0]
    return index >= last if place == last else index.eq(place) if place else index <= 0


@rule("jaxbound_once_gathered")
def _once_gathered(step: Step, ready: Array) -> Array:
    """Lanes go on once their waiting has cost as much as the work that they wait for."""
    graph, is_ready = building.get(), ready.at(())
    if graph.lanes == 1:
        return ready
    waited = Variable(INDEX)
    total = waited.read() + count_lanes(among_live(is_ready))
    goes_on = (total >= _PATIENCE * graph.lanes) | ~in_any_lane(among_live(~is_ready))
    waited.write(select(goes_on, 0, total))
    return Registers((), BOOL, [is_ready & goes_on])


@rule(ALONG_UNIT_VECTORS)
def _along_unit_vectors(step: Step, *inputs: Array) -> list[Array]:
    """A column of a Jacobian then costs only what depends on its variable."""
    graph, body = building.get(), step.params["jaxpr"]
    usual, tangents = graph.unrolled, max(step.outputs[-1].shape[:1], default=0)
    if tangents <= usual or count_scalars(body.all_steps(), tangents) > _MOST_TANGENT_SCALARS:
        return interpret(body, inputs)
    graph.unrolled = tangents
    results = interpret(body, list(map(compact, inputs)))
    settle(results)
    graph.unrolled = usual
    return list(map(current, results))


@rule("while")
def _while(step: Step, *inputs: Array) -> list[Array]:
    test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    constants = cheap(*inputs[:second])
    carry = Carry.starting(inputs[second:])
    with loop():
        before = carry.read()
        goes_on = interpret(test, [*constants[:first], *before])[0].at(())
        go_on_while(goes_on)
        carry.write(goes_on, interpret(body, [*constants[first:], *before], patched=True), before)
    return carry.read()


@rule("scan")
def _scan(step: Step, *inputs: Array) -> list[Array]:
    body: Routine = step.params["jaxpr"]
    length = step.params["length"]
    # What is scanned over has one more axis outside the body than inside it.
    carried = sum(
        len(a.shape) == len(b.shape) for a, b in zip(step.outputs, body.outputs, strict=True)
    )
    whole = sum(len(a.shape) == len(b.shape) for a, b in zip(inputs, body.inputs, strict=True))
    constants, scanned = cheap(*inputs[: whole - carried]), cheap(*inputs[whole:])
    start: Sequence[Array] = inputs[whole - carried : whole]
    if is_unrolled(step) and carried == len(step.outputs):
        for place in range(length)[:: -1 if step.params["reverse"] else 1]:
            rows = [_row(one, place) for one in scanned]
            start = interpret(body, [*constants, *start, *rows])
        return list(start)
    carry = Carry.starting(start)
    stacks = list(map(Stored.blank, step.outputs[carried:]))
    if length:
        with counting(0, length) as count:
            position = length - 1 - count if step.params["reverse"] else count
            before, rows = carry.read(), [_row(one, position) for one in scanned]
            after = interpret(body, [*constants, *before, *rows], patched=True)
            settle(filter(is_unreadable, after[carried:]))
            write_loops(
                _stacking(*pair, position) for pair in zip(after[carried:], stacks, strict=True)
            )
            carry.write(constant(True, bool), after[:carried], before)
    return [*carry.read(), *(compact(stack.refreshed()) for stack in stacks)]


def is_unrolled(step: Step) -> bool:
    """Whether a `scan` asks to be written out, and is short enough for that."""
    length, unroll = step.params["length"], step.params["unroll"]
    return length <= building.get().unrolled and (unroll == 0 or unroll >= length)


def _row(array: Array, position: Position) -> Array:
    return view(Value(array.shape[1:], array.dtype), array, lambda index: (position, *index))


def _stacking(row: Array, stack: Stored, position: Position) -> Nest:
    return Nest(row.shape, row.at, lambda index, element: stack.put((position, *index), element))
