"""Follows a routine's steps, and has each one's rule write its code."""

from collections import Counter
from collections.abc import Sequence

from jaxbound._engines.kernel.arrays import Array, Registers, current
from jaxbound._engines.kernel.loops import looped_axes
from jaxbound._engines.kernel.routines import Routine, Step, Value
from jaxbound._engines.kernel.rules.table import RULES
from jaxbound._engines.kernel.storing import Patched, Reduction, is_costly, is_unreadable, settle

# Reading a formula recurses through those that it is made of.
_DEEPEST = 60


def interpret(routine: Routine, inputs: Sequence[Array], *, patched: bool = False) -> list[Array]:
    """The results of `routine`, ready to be read unless they may stay `patched`."""
    known = dict(zip(routine.inputs, inputs, strict=True))
    # A branch may be rare, so nothing is kept in memory for its sake alone.
    readers = Counter(v for step in routine.steps if step.name != "cond" for v in step.inputs)
    reductions: list[Array] = []
    large: list[Value] = []

    def read(value: Value) -> Array:
        if value not in known:
            known[value] = _constant(value)
        return known[value]

    def end_stage() -> None:
        """Write the loops that wait. They also keep what later loops would compute again."""
        large[:] = [value for value in large if readers[value]]
        settle([*reductions, *filter(is_costly, map(read, large))])
        reductions.clear()

    def prepare(step: Step, arrays: list[Array]) -> list[Array]:
        """The inputs, in forms that the step's rule can read."""
        if any(isinstance(array, Reduction) and not array.is_settled for array in arrays):
            end_stage()
        patches = RULES[step.name].patches
        settle(
            array
            for place, array in enumerate(arrays)
            if array.depth > _DEEPEST or (is_unreadable(array) and (place or not patches))
        )
        if step.name != "cond":
            readers.subtract(step.inputs)
        return list(map(current, arrays))

    for step in _in_stages(routine.steps):
        arrays = list(map(read, step.inputs))
        if not set(map(type, arrays)) <= {Registers}:
            arrays = prepare(step, arrays)
        for value, array in zip(step.outputs, RULES[step.name].write(step, arrays), strict=True):
            known[value] = array
            if type(array) is Reduction:
                reductions.append(array)
            elif type(array) is not Registers:
                large.append(value)
    results = list(map(read, routine.outputs))
    readers.update(routine.outputs)
    if reductions:
        end_stage()
    settle(one for one in results if is_unreadable(one) and not (patched and type(one) is Patched))
    return list(map(current, results))


def _in_stages(steps: list[Step]) -> list[Step]:
    """Each step as early as it can be, so that all loops that can be fused are waiting together."""
    ready: dict[Value, int] = {}
    stages = []
    for step in steps:
        stage = max((ready.get(value, 0) for value in step.inputs), default=0)
        space = RULES[step.name].space
        waits = space is not None and bool(looped_axes(space(step)))
        ready.update(dict.fromkeys(step.outputs, stage + waits))
        stages.append(stage)
    return [steps[place] for place in sorted(range(len(steps)), key=stages.__getitem__)]


def _constant(value: Value) -> Array:
    if isinstance(value.data, Array):
        return value.data
    return Registers.of(value.data, value.dtype)
