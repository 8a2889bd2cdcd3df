"""An Optax optimiser traced into programs over flat vectors, with its numbers as operands.

So a new optimiser of the same form compiles nothing, and a learning rate may itself be traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.layout import Layout
from jaxbound._core.method import Details
from jaxbound._core.records import record
from jaxbound._core.traced_function import TracedFunction

# The extra arguments through which Optax's optimisers ask for the objective itself.
_CALLBACKS = ("value_fn", "grad_fn", "obj_fn")


@record
class TracedOptimizer:
    """`init(x)` gives a state, and `update(grad, state, x, value)` a step and the next state.

    A state is a dictionary of plain arrays, under their paths in the optimiser's own.
    """

    init: TracedFunction
    update: TracedFunction

    @staticmethod
    def of(optimizer: Any, layout: Layout) -> "TracedOptimizer":
        import optax  # Here, so that only those who use it wait for the import.

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                "optimizer must be an optax.GradientTransformation such as optax.adam(0.1), "
                f"but is {optimizer!r}"
            )
        optimizer = optax.with_extra_args_support(optimizer)
        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        scalar = jax.ShapeDtypeStruct((), layout.dtype)
        shapes = jax.eval_shape(lambda x: optimizer.init(layout.unflatten(x)), vector)

        def init(x: Array) -> Details:
            return _pack(optimizer.init(layout.unflatten(x)), shapes)

        def update(grad: Array, state: Details, x: Array, value: Array) -> tuple[Array, Details]:
            grads = layout.unflatten(grad)
            try:
                updates, after = optimizer.update(
                    grads, _unpack(state, shapes), layout.unflatten(x), value=value, grad=grads
                )
            except (TypeError, ValueError) as error:
                _refuse_callbacks(error)
                raise
            return layout.flatten("the optimizer's update", updates), _pack(after, shapes)

        traced_init = TracedFunction.of(init, vector)
        state = traced_init.form.program.output
        return TracedOptimizer(
            traced_init, TracedFunction.of(update, vector, state, vector, scalar)
        )


def _refuse_callbacks(error: Exception) -> None:
    """A chain hides its members' signatures, so only the complaint shows what one of them lacks."""
    for name in _CALLBACKS:
        if name in str(error):
            raise ValueError(
                f"OptaxMethod cannot run an optimizer that needs {name} to call the objective "
                "itself, since it could leave the box. Drop the line search, as in "
                "optax.lbfgs(learning_rate, linesearch=None), or use method='l-bfgs-b'"
            ) from error


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _paths(shapes: Any) -> list[str]:
    return ["state" + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]


def _pack(state: Any, shapes: Any) -> Details:
    """An optimiser may change its state's dtypes in an update, which a loop's carry may not."""
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(shapes), strict=True)
    leaves = [
        jax.random.key_data(leaf) if _is_key(like) else jnp.asarray(leaf).astype(like.dtype)
        for leaf, like in pairs
    ]
    return dict(zip(_paths(shapes), leaves, strict=True))


def _unpack(state: Details, shapes: Any) -> Any:
    leaves = [
        jax.random.wrap_key_data(state[path], dtype=like.dtype) if _is_key(like) else state[path]
        for path, like in zip(_paths(shapes), jax.tree.leaves(shapes), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
