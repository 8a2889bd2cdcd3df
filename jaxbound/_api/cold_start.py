"""`cold_start`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxbound._api.setup import require_callable
from jaxbound._api.variables import flatten_start
from jaxbound._api.warm_start import unknown_like
from jaxbound._core.program import trace
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._core.varying import axes_of_type, vary

R = TypeVar("R", bound=Result)


def cold_start(solve: Callable[..., R], *args: Any, x: Any = None) -> R:
    """A `warm_start` that carries nothing over, with the types of `solve(*args)`.

    It is the first carry of a loop of warm-started solves:

        def solve(target, x0, earlier=None):
            return jb.minimize(cost, x0, (target,), warm_start=earlier)

        first = jb.cold_start(solve, targets[0], x0, x=x0)
        lax.scan(lambda last, target: (solve(target, last.x, last), None), first, targets)

    Args:
        solve: Returns a `Result` or a `Fit`, or a batch of them. It is traced, but not run.
        *args: Its arguments.
        x: The result's `x`, for a loop that starts each solve where the last one ended. It has the
            structure of the start, and is broadcast over a batch.

    Returns:
        A result with the status `SKIPPED`. Its floats are NaN and its other numbers zero.
    """
    require_callable("solve", solve)

    def checked() -> R:
        result = solve(*args)
        if not isinstance(result, Result):
            raise TypeError(f"solve must return a Result, but returned {type(result).__name__}")
        return result

    program, constants = trace(checked)
    like = program.output
    blank = jax.tree.map(unknown_like, like)
    blank = replace(blank, status=jnp.full_like(blank.status, int(Status.SKIPPED)))
    # Keys and indices pass through a solve, so they are known without it.
    known = program.part(_passengers)(constants)
    if x is not None:
        known |= _broadcast(x, like)

    def filled(path: Any, leaf: Any, one: Any) -> Any:
        return vary(known.get(jax.tree_util.keystr(path), leaf), axes_of_type(one))

    return jax.tree.map_with_path(filled, blank, like)


def _by_path(tree: Any, prefix: str = "") -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def _passengers(result: Result) -> dict[str, Any]:
    others = _by_path(result._without_passengers())
    return {path: leaf for path, leaf in _by_path(result).items() if path not in others}


def _broadcast(x: Any, like: Result) -> dict[str, Any]:
    """The variables of `x`, by their paths in the result and with their types there."""
    layout, flat = flatten_start("x", x)
    given, wanted = (
        _by_path(layout.unflatten(flat), ".x"),
        _by_path(like._without_passengers().x, ".x"),
    )
    shapes = [{path[1:]: leaf.shape for path, leaf in one.items()} for one in (given, wanted)]
    if given.keys() != wanted.keys() or any(
        shapes[0][path] not in (shape, shape[like.status.ndim :])
        for path, shape in shapes[1].items()
    ):
        raise ValueError(f"x has the shapes {shapes[0]}, but the result of solve has {shapes[1]}")
    return {
        path: jnp.broadcast_to(jnp.asarray(given[path], one.dtype), one.shape)
        for path, one in wanted.items()
    }
