"""The small functions before and after a solve, on kernels.

Outside `jit`, XLA would compile each of them again for every size of batch, which takes longer than
a thousand fits do. As kernels for a CPU they compile once and sooner, and use every core.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, mlir

from jaxbound._core.fingerprint import Keyed, fingerprint, hoist_literals
from jaxbound._core.options import is_traced
from jaxbound._core.program import trace, trace_pruned
from jaxbound._core.records import when
from jaxbound._core.varying import run_jaxpr
from jaxbound._engines.batch import Batch, fold_vmaps
from jaxbound._engines.mapping import by_vmap, map_jaxpr
from jaxbound._engines.per_device import mesh_of, unbatched
from jaxbound._engines.settings import Settings, lower_by_platform

_each = Primitive("jaxbound_each_problem")
_each.multiple_results = True


def each_problem(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Outside `jit`, mapped or not, that is done by a kernel."""
    if not _is_on_one_device(arguments):
        return function(*arguments)
    results = _bind(function, arguments, False)
    return results if is_traced(arguments) else jax.tree.map(jnp.asarray, results)


def each_problem_with(function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """The same for `function(*options, *arguments)`, which is traced once for its `options`.

    So it must close over nothing, and call no function of the user's.
    """
    plain, on_kernel = _jitted(function, options)
    if is_traced(arguments) or not _is_on_one_device(arguments):
        return each_problem(plain, *arguments)
    with jax.disable_jit(False):
        return on_kernel(*arguments)


@lru_cache(maxsize=128)
def _jitted(function: Callable[..., Any], options: tuple[Any, ...]) -> tuple[Any, Any]:
    plain = jax.jit(partial(function, *options))
    return plain, jax.jit(lambda *arguments: _bind(plain, arguments, True))


def each_wanted_problem(is_wanted: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """The same for costly work, which may give ones unless it `is_wanted`. `None` wants all.

    It gets its kernel under `jit` too, because XLA would take every branch.
    """

    def if_wanted(is_wanted: Any, arguments: tuple[Any, ...]) -> Any:
        if is_wanted is None:
            return function(*arguments)
        program, constants = trace(function, *arguments)
        ones = jax.tree.map(lambda like: jnp.ones(like.shape, like.dtype), program.output)
        return when(jnp.all(is_wanted), lambda _: program(constants, *arguments), ones)

    both = is_wanted, arguments
    may_be_mapped = is_traced(both) and _is_on_one_device(both)
    return _bind(if_wanted, both, True) if may_be_mapped else function(*arguments)


def each_small_problem(size: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """A long `function(*arguments)`, on a kernel under `jit` too, which compiles far sooner."""
    if Settings.requested().for_size(size).obstacle or not _is_on_one_device(arguments):
        return function(*arguments)
    return _bind(function, arguments, True)


def each_linear_problem(function: Callable[..., Any], *arguments: Any) -> Any:
    """A linear `function(*arguments)`, or its transpose, on a kernel under `jit` too.

    XLA would store what each operation gives for the whole batch.
    """
    return _bind(function, arguments, True, trace_pruned)


def _is_on_one_device(arguments: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return mesh_of(list(map(jax.typeof, arrays))).empty


def _bind(
    function: Callable[..., Any], arguments: tuple[Any, ...], is_costly: bool, tracer: Any = trace
) -> Any:
    leaves = jax.tree.leaves(arguments)
    program, constants = tracer(function, *arguments)
    program, literals = hoist_literals(program)
    jaxpr, operands = program.jaxpr, [*literals, *constants, *leaves]
    given = dict(zip(map(id, jaxpr.invars), operands, strict=True))
    made = [atom for atom in jaxpr.outvars if id(atom) not in given]
    results = _each.bind(
        *operands,
        jaxpr=jaxpr.replace(outvars=made),
        batch=unbatched(len(operands)),
        is_costly=is_costly,
    )
    given.update(zip(map(id, made), results, strict=True))
    outputs = [given[id(atom)] for atom in jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(program.output), outputs)


def _lower(
    context: Any, *operands: Any, jaxpr: Jaxpr, batch: Batch, is_costly: bool, platform: str | None
) -> Any:
    batch = replace(batch, settings=batch.settings.in_lowering(context, platform, False))
    run = map_jaxpr if is_costly and batch.settings.on_cpu and 0 not in batch.shape else by_vmap
    return mlir.lower_fun(lambda *values: run(jaxpr, batch, list(values)))(context, *operands)


def _run_eagerly(*operands: Any, jaxpr: Jaxpr, batch: Batch, **_: Any) -> list[Any]:
    batch = replace(batch, settings=batch.settings.beside(operands))
    if 0 in batch.shape or not batch.settings.on_cpu:
        return by_vmap(jaxpr, batch, operands)
    with jax.disable_jit(False):
        return _compile(Keyed(fingerprint(jaxpr), jaxpr), batch)(list(operands))


@lru_cache(maxsize=64)
def _compile(jaxpr: Keyed[Jaxpr], batch: Batch) -> Any:
    return jax.jit(partial(map_jaxpr, jaxpr.value, batch))


def _abstract_eval(*_: Any, jaxpr: Jaxpr, batch: Batch, **__: Any) -> list[Any]:
    types: list[Any] = [atom.aval for atom in jaxpr.outvars]
    return [one.update(shape=batch.shape + one.shape) for one in types]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, batch: Batch, **params: Any) -> Any:
    batch, leading = batch.wrapped(operands, axes)
    return _each.bind(*leading, batch=batch, **params)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, batch: Batch, **_: Any
) -> Any:
    varied = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*values: Any) -> list[Any]:
        given = dict(zip(varied, values, strict=True))
        return by_vmap(jaxpr, batch, [given.get(place, one) for place, one in enumerate(primals)])

    return jax.jvp(function, [primals[k] for k in varied], [tangents[k] for k in varied])


def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, batch: Batch, is_costly: bool
) -> list[Any]:
    linear = [place for place, one in enumerate(operands) if ad.is_undefined_primal(one)]
    known = {place: one for place, one in enumerate(operands) if place not in linear}
    weights = list(map(ad.instantiate_zeros, cotangents))

    def pull_back(run: Any, types: list[Any], known: dict[int, Any], weights: list[Any]) -> Any:
        def function(*values: Any) -> list[Any]:
            given = known | dict(zip(linear, values, strict=True))
            return run([given[place] for place in range(len(operands))])

        return jax.linear_transpose(function, *(types[place] for place in linear))(weights)

    if all(batch.axes[place] == batch.all_axes for place in linear):
        inputs, outputs = ([one.aval for one in atoms] for atoms in (jaxpr.invars, jaxpr.outvars))
        one = partial(pull_back, partial(run_jaxpr, jaxpr), inputs)
        program, constants = trace(one, {place: inputs[place] for place in known}, outputs)
        axes = [*[()] * len(constants), *(batch.axes[place] for place in known)]
        found = _each.bind(
            *constants,
            *known.values(),
            *weights,
            jaxpr=program.jaxpr,
            batch=batch.with_axes(axes).with_results(weights),
            is_costly=is_costly,
        )
    else:  # XLA sums over the problems that share an operand, and stores no term of the sum.
        types = [getattr(one, "aval", None) for one in operands]
        found = pull_back(partial(by_vmap, jaxpr, batch), types, known, weights)
    pulled = dict(zip(linear, found, strict=True))
    return [pulled.get(place) for place in range(len(operands))]


_each.def_impl(_run_eagerly)
_each.def_abstract_eval(_abstract_eval)
lower_by_platform(_each, _lower)
fold_vmaps(_each, _batch)
ad.primitive_jvps[_each] = _jvp
ad.primitive_transposes[_each] = _transpose
