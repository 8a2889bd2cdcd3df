"""The derivative of a root that was found by other means.

It is a primitive for the reason that a solve is: inside `lax.scan`, a second derivative can lose
the rule of a `custom_jvp`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxbound._core.program import Program, trace
from jaxbound._core.varying import unit_vectors, vary, varying_axes
from jaxbound._engines.batch import Batch, fold_vmaps
from jaxbound._engines.per_device import unbatched
from jaxbound._linalg.products import dot

_root = Primitive("jaxbound_root")
_root.multiple_results = True


def as_root_of(function: Callable[[Array], Array], root: Array) -> Array:
    """The `root`, which moves with all that `function` closes over so as to stay one.

    Unlike `lax.custom_root`, it does not differentiate the function until that is asked for. If
    the Jacobian is singular, the root does not move.
    """
    program, constants = trace(function, root)
    return _root.bind(root, *constants, rule=_Rule(program), batch=unbatched(1 + len(constants)))[0]


@dataclass(frozen=True, eq=False)
class _Rule:
    program: Program

    def fingerprint(self) -> None:
        """It has no part in a compiled program."""

    def tangent(self, root: Array, constants: Sequence[Any], changes: dict[int, Array]) -> Array:
        def function(varied: dict[int, Array], root: Array) -> Array:
            given = [varied.get(k, one) for k, one in enumerate(constants)]
            return self.program(given, root).ravel()

        varied = {k: constants[k] for k in changes}
        linear = jax.linearize(function, varied, root)[1]
        slopes = partial(linear, jax.tree.map(jnp.zeros_like, varied))
        jacobian = jax.vmap(slopes, out_axes=1)(unit_vectors(root))
        is_regular = jnp.all(jnp.isfinite(jnp.linalg.inv(jax.lax.stop_gradient(jacobian))))
        identity = vary(jnp.eye(root.size, dtype=root.dtype), varying_axes(jacobian))
        inverse = jnp.linalg.inv(jnp.where(is_regular, jacobian, identity))
        change = -dot(inverse, linear(changes, jnp.zeros_like(root)))
        return jnp.where(is_regular, change, 0).reshape(root.shape)


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, rule: _Rule, batch: Batch) -> Any:
    batch, (root, *constants) = batch.wrapped(operands, axes)
    if axes[0] is None:
        root = jax.lax.broadcast(root, batch.shape[:1])
        batch = batch.with_axes([batch.all_axes, *batch.axes[1:]])
    return _root.bind(root, *constants, rule=rule, batch=batch)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, rule: _Rule, batch: Batch) -> Any:
    (root,) = _root.bind(*primals, rule=rule, batch=batch)
    changes = {k: one for k, one in enumerate(tangents[1:]) if not isinstance(one, ad.Zero)}
    if not changes:
        return [root], [ad.Zero(jax.typeof(root).to_tangent_aval())]
    tangent: Any = rule.tangent
    for level in reversed(batch.all_axes):
        mapped = [0 if level in axes else None for axes in batch.axes[1:]]
        tangent = jax.vmap(tangent, (0, mapped, {k: mapped[k] for k in changes}))
    return [root], [tangent(root, list(primals[1:]), changes)]


_root.def_impl(lambda root, *_, **__: [root])
_root.def_abstract_eval(lambda root, *_, **__: [root])
mlir.register_lowering(_root, lambda _, root, *__, **___: [root])
fold_vmaps(_root, _batch)
ad.primitive_jvps[_root] = _jvp
