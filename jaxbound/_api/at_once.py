"""A solve of concrete values as one call of a compiled function.

The user's function has been traced, so nothing is stale. All that is built on that trace depends
on its form alone, and is not built again.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxbound._api.tracing import Course, machine_for
from jaxbound._core.options import is_traced
from jaxbound._engines.machine import Outcome, Task
from jaxbound._engines.primitive import solve
from jaxbound._evaluate.form import Form
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.likelihoods import poisson, rician


def solve_at_once(objective: Any, task: Task, course: Course) -> Outcome | None:
    """`None` if it is being transformed, is on a mesh, or has parts that no form describes."""
    function: Function = objective.function
    if function.source is None or not jax.sharding.get_abstract_mesh().empty:
        return None
    fields = {name: one for name, one in vars(objective).items() if name != "function"}
    options = tuple((name, one) for name, one in fields.items() if _is_option(one))
    data = {name: one for name, one in fields.items() if not _is_option(one)}
    leaves = jax.tree.leaves((function.source.constants, data, task))
    if is_traced(leaves) or not all(map(_is_plain, leaves)):
        return None
    form, operands = function.source.parts
    if form is None:
        return None
    leaves, structure = jax.tree.flatten((operands, data, task))
    kind: Any = type(objective)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    compiled = _compile(kind, options, form, course, structure, shapes)
    with jax.disable_jit(False):
        return compiled(*leaves)


def _is_option(value: Any) -> bool:
    return isinstance(value, str | bool) or value is poisson or value is rician


def _is_plain(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return True
    return (
        jax.typeof(leaf).sharding.mesh.empty if isinstance(leaf, jax.Array) else not callable(leaf)
    )


# Each compiled solve holds hundreds of memory maps, so each shape counts towards the limit.
@lru_cache(maxsize=32)
def _compile(
    kind: Any,
    options: tuple[tuple[str, Any], ...],
    form: Form,
    course: Course,
    structure: Any,
    _: tuple[tuple[int, ...], ...],
) -> Callable[..., Outcome]:
    def run(*leaves: Any) -> Outcome:
        operands, data, task = jax.tree.unflatten(structure, leaves)
        function = Function.of_form(form, operands)
        return solve(*machine_for(kind(function, **data, **dict(options)), task, course))

    return jax.jit(run)
