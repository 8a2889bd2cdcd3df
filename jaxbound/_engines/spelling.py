"""Products and short reductions written out, for a program that is to be one kernel.

XLA might hand a product to a library, which a kernel cannot call. And for each reduction, it
allocates three buffers on every call of the program, which takes longer than a small solve.
A kernel inside the program becomes part of it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir

from jaxbound._engines.lane_sums import FOLDS, fold_axes, long_sum, term_count

# With more terms than this, XLA repeats a written sum in its users, and the loop slows down.
_FEW_TERMS = 3


def spelt_out(jaxpr: Jaxpr) -> Jaxpr:
    # A jaxpr that occurs twice stays one, so that JAX lowers it once.
    done: dict[int, Any] = {}

    def rewrite(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(rewrite, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in done:
            old: Any = getattr(value, "jaxpr", value)
            new = old.replace(eqns=[_rewritten(equation, rewrite) for equation in old.eqns])
            done[id(value)] = (
                ClosedJaxpr(new, value.consts) if isinstance(value, ClosedJaxpr) else new
            )
        return done[id(value)]

    return rewrite(jaxpr)


def _rewritten(equation: JaxprEqn, rewrite: Callable[[Any], Any]) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    call: tuple[Any, ...]
    if name == "dot_general":
        call = _sum_of_products, params["dimension_numbers"], outputs[0].dtype
    elif name in FOLDS and 0 < term_count(equation) <= _FEW_TERMS:
        call = _fold, FOLDS[name], params["axes"]
    elif name == "jaxbound_kernel":
        call = jax.core.eval_jaxpr, rewrite(params["jaxpr"]), ()
    elif equation.primitive is long_sum:
        return equation.replace(params={**params, "in_kernel": True})
    else:
        return equation.replace(params={key: rewrite(value) for key, value in params.items()})
    return equation.replace(primitive=_inline, params={"call": call, "avals": tuple(outputs)})


def _fold(combine: Any, axes: tuple[int, ...], array: Array) -> Array:
    return fold_axes(combine, array[..., None], axes)[..., 0]


def _sum_of_products(axes: Any, dtype: Any, left: Array, right: Array) -> Array:
    """`lax.dot_general` with the dimension numbers `axes`."""

    def arranged(array: Array, contracted: Any, batch: Any) -> Array:
        own = [axis for axis in range(array.ndim) if axis not in (*contracted, *batch)]
        return lax.transpose(array.astype(dtype), (*batch, *own, *contracted))

    left, right = map(arranged, (left, right), *axes)
    shared, split = len(axes[1][0]), left.ndim - len(axes[0][0])
    shape = left.shape[:split] + right.shape[shared:]
    summed = tuple(range(len(shape) - len(axes[0][0]), len(shape)))
    left = lax.broadcast_in_dim(left, shape, (*range(split), *summed))
    right = lax.broadcast_in_dim(right, shape, (*range(shared), *range(split, len(shape))))
    if 0 < math.prod(shape[axis] for axis in summed) <= _FEW_TERMS:
        return _fold(jnp.add, summed, left * right)
    return jnp.sum(left * right, axis=summed, dtype=dtype)


def _apply(*arrays: Array, call: tuple[Any, ...], avals: Any) -> list[Array]:
    function, *options = call
    return jax.tree.leaves(function(*options, *arrays))


_inline = Primitive("jaxbound_inline")
_inline.multiple_results = True
_inline.def_abstract_eval(lambda *_, call, avals: avals)
mlir.register_lowering(_inline, mlir.lower_fun(_apply))
