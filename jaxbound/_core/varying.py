"""Keeping the types of `shard_map` out of the methods.

Inside `shard_map`, a value's type says over which mesh axes it differs between devices, and a
loop's carry must keep its type. A solve runs on each device alone, so the engines forget these
types on the way in, and put them back for the objective and on the way out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxbound._core.zeros import only_where

Evaluator = Callable[[Jaxpr, Sequence[Any]], list[Any]]


def is_inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of_type(aval: Any) -> frozenset[Any]:
    manual = getattr(aval, "manual_axis_type", None)
    return frozenset() if manual is None else frozenset(manual.varying)


def varying_axes(tree: Any) -> frozenset[Any]:
    return frozenset().union(*(axes_of_type(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def vary(value: Any, axes: frozenset[Any]) -> Any:
    missing = axes - varying_axes(value) if axes else axes
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def unvary(value: Any, axes: frozenset[Any]) -> Any:
    """The inverse of `vary`, for a value that is in fact the same along `axes`."""
    return _unvary.bind(value, axes=axes) if axes else value


def unit_vectors(like: Any) -> Any:
    """The standard basis along a new first axis, typed as tangents of `like`."""
    basis = only_where(jnp.eye(like.size, dtype=bool), jnp.ones((), like.dtype))
    return vary(basis.reshape(-1, *like.shape), varying_axes(like))


def forget(tree: Any) -> Any:
    """Only for use under `jit`, and never under reverse-mode differentiation."""
    return jax.tree.map(lambda leaf: _forget.bind(leaf) if varying_axes(leaf) else leaf, tree)


def untyped(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that is never differentiated, of a function that knows nothing of meshes.

    Each argument must be whole on a device, but for the axes of a `vmap`.
    """
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(*arguments)
    if not is_inside_shard_map():
        return function(*arguments)
    results = jax.jit(lambda *given: function(*forget(given)))(*arguments)
    return jax.tree.map(lambda result: vary(result, varying_axes(arguments)), results)


def run_jaxpr(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def evaluate_untyped(jaxpr: Jaxpr, inputs: Sequence[Any], run: Evaluator = run_jaxpr) -> list[Any]:
    """`run`, for inputs whose types were forgotten."""
    if not is_inside_shard_map():
        return run(jaxpr, inputs)
    pairs = zip(inputs, jaxpr.invars, strict=True)
    typed = [vary(value, axes_of_type(variable.aval)) for value, variable in pairs]
    return forget(run(jaxpr, typed))


_forget = Primitive("jaxbound_forget_varying")
_forget.def_abstract_eval(
    lambda aval: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=frozenset()))
)
mlir.register_lowering(_forget, lambda _, value: [value])
batching.defvectorized(_forget)
ad.defjvp(_forget, lambda tangent, _: _forget.bind(tangent))


def _unvaried_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    manual = aval.manual_axis_type
    return aval.update(manual_axis_type=manual.update(varying=manual.varying - axes))


_unvary = Primitive("jaxbound_unvary")
_unvary.def_abstract_eval(_unvaried_type)
mlir.register_lowering(_unvary, lambda _, value, axes: [value])
batching.defvectorized(_unvary)
# It is a mean over the devices that needs no communication.
ad.deflinear2(
    _unvary, lambda cotangent, _, axes: [vary(cotangent / lax.axis_size(tuple(axes)), axes)]
)
