"""A function of one problem over a batch: on a kernel, but for the operations that none can do."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxbound._core.fingerprint import Keyed, fingerprint
from jaxbound._core.program import jaxpr_of, trace, variables_among
from jaxbound._core.varying import Evaluator, evaluate_untyped, run_jaxpr
from jaxbound._engines.batch import Batch
from jaxbound._engines.kernel.cuda.driver import Gpu
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.routines import routine_of
from jaxbound._engines.processor import AnyKernel, compile_for, objection_on, objection_to_batch
from jaxbound._engines.settings import Settings
from jaxbound._engines.xla.straight import run_straight


def over_batch(
    function: Callable[..., Any], batch: Batch, *arguments: Any, monitor: Any = None
) -> Any:
    """`function` of each problem's arguments, whose leaves have `batch.axes`.

    The results have every batch axis. Nothing may transform the call.
    """
    leaves, structure = jax.tree.flatten(arguments)
    program, constants = trace(function, *jax.tree.unflatten(structure, batch.one_problem(leaves)))
    batch = batch.with_axes([()] * len(constants) + list(batch.axes))
    results = map_jaxpr(program.jaxpr, batch, [*constants, *leaves], monitor)
    return jax.tree.unflatten(jax.tree.structure(program.output), results)


def on_one(function: Callable[..., Any], settings: Settings, *arguments: Any) -> Any:
    """`over_batch` for a single problem."""
    if settings.obstacle is not None:
        return function(*arguments)
    axes = ((),) * len(jax.tree.leaves(arguments))
    return over_batch(function, Batch((), axes, settings), *arguments)


def map_jaxpr(jaxpr: Jaxpr, batch: Batch, operands: list[Any], monitor: Any = None) -> list[Any]:
    if batch.settings.obstacle is not None or not jaxpr.outvars:
        return _by_xla(jaxpr, batch, operands)
    if (results := by_kernel(jaxpr, batch, operands, monitor)) is not None:
        return results
    first, rest = _split(jaxpr, batch.settings.gpu)
    if not first.eqns or not rest.eqns:
        return _by_xla(jaxpr, batch, operands)
    made = _by_xla(first, batch, operands)
    known: dict[Any, Any] = dict(
        zip(jaxpr.invars, zip(operands, batch.axes, strict=True), strict=True)
    )
    known.update(zip(first.outvars, ((one, batch.all_axes) for one in made), strict=True))
    given, axes = zip(*(known[variable] for variable in rest.invars), strict=True)
    return map_jaxpr(rest, batch.with_axes(axes), list(given), monitor)


def by_kernel(
    jaxpr: Jaxpr, batch: Batch, operands: list[Any], monitor: Any = None
) -> list[Any] | None:
    """`None` unless one kernel can do it all. The settings must have no obstacle."""
    kernel = _compiled(Keyed(fingerprint(jaxpr), jaxpr), batch.kernel_axes, batch.settings.gpu)
    if kernel is None or objection_to_batch(kernel, batch.shape):
        return None
    return kernel(batch.shape, operands, monitor, batch.settings.threads)


@lru_cache(maxsize=128)
def _compiled(jaxpr: Keyed[Jaxpr], axes: tuple[Axes, ...], gpu: Gpu | None) -> AnyKernel | None:
    routine = routine_of(jaxpr.value)
    return None if objection_on(gpu, [routine]) else compile_for(gpu, Stages(routine), axes)


def _by_xla(jaxpr: Jaxpr, batch: Batch, operands: Sequence[Any]) -> list[Any]:
    is_straight = batch.shape and not batch.settings.on_cpu
    return by_vmap(jaxpr, batch, operands, run_straight if is_straight else run_jaxpr)


def by_vmap(
    jaxpr: Jaxpr, batch: Batch, operands: Sequence[Any], run: Evaluator = run_jaxpr
) -> list[Any]:
    def function(*operands: Any) -> list[Any]:
        return evaluate_untyped(jaxpr, operands, run)

    for level, size in reversed(list(enumerate(batch.shape))):
        mapped = tuple(0 if level in axes else None for axes in batch.axes)
        function = jax.vmap(function, mapped, axis_size=size)
    return function(*operands)


def _split(jaxpr: Jaxpr, gpu: Gpu | None) -> tuple[Jaxpr, Jaxpr]:
    """The equations that no kernel can do, with all that they need; and the others."""
    needed: set[Any] = set()
    first: list[JaxprEqn] = []
    rest: list[JaxprEqn] = []
    for equation in reversed(jaxpr.eqns):
        alone = jaxpr_of(jaxpr, [equation], equation.outvars)
        if needed.isdisjoint(equation.outvars) and not objection_on(gpu, [routine_of(alone)]):
            rest.append(equation)
        else:
            first.append(equation)
            needed.update(variables_among(equation.invars))
    second = jaxpr_of(jaxpr, rest[::-1], jaxpr.outvars)
    given = set(jaxpr.invars)
    passed = [variable for variable in second.invars if variable not in given]
    return jaxpr_of(jaxpr, first[::-1], passed).replace(invars=jaxpr.invars), second
