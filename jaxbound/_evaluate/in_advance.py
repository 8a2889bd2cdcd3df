"""Calls to the host that do not depend on the variables, made once before the solve.

Diffrax, for one, checks its times with callbacks. Left in place they would keep the whole function
out of a kernel.
"""

from typing import Any

from jaxbound._core.program import Program, equations_in, trace
from jaxbound._evaluate.steps import Step, Steps


def with_callbacks_in_advance(
    program: Program, constants: list[Any], x: Any
) -> tuple[Program, list[Any]]:
    """The same function of `x`, with the results of those calls among its constants."""
    if program.jaxpr.effects or "pure_callback" not in program.primitives():
        return program, constants
    steps = Steps(program)
    varying = steps.descendants({steps.inputs[-1]})[1]
    steady = (step for step in steps.steps if varying.isdisjoint(step.inputs))
    results = {node for step in steady if _calls_host(step) for node in step.outputs}
    kept, needed = steps.ancestors(set(steps.outputs), results)
    if needed.isdisjoint(results):
        return program, constants
    given = dict(zip(steps.inputs, constants, strict=False))
    known = steps.run_only(steps.ancestors(needed & results, set())[0], given)
    given |= {node: known[node] for node in needed & results}
    return trace(lambda x: steps.result(steps.run_only(kept, given | {steps.inputs[-1]: x})), x)


def _calls_host(step: Step) -> bool:
    return any(one.primitive.name == "pure_callback" for one in equations_in([step.equation]))
