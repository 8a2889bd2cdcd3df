"""The generalised Cauchy point: a minimum of the model along the projected gradient's path.

Byrd, Lu, Nocedal and Zhu (1995, section 4) sort the breakpoints and visit each segment in turn.
Here each pass goes straight to the minimum of the present segment's parabola, over any number of
breakpoints, inside a bracket. One or two passes are usual, and nothing is sorted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_of, when
from jaxbound._linalg.products import dot
from jaxbound._methods.lbfgsb.columns import Columns, Take
from jaxbound._methods.lbfgsb.pairs import Pairs

# A parabola holds across breakpoints that take no more than this share of the squared gradient.
_NEGLIGIBLE_SHARE = 1e-3
# The minimum may be a corner of the path, which only the bracket closes in on.
_NARROW = 1.01
_MOST_PASSES = 30


class _Search(NamedTuple):
    time: Array
    early: Array
    early_value: Array
    late: Array
    passes: Array
    is_done: Array


class Path(NamedTuple):
    """The steps −min(t, `breakpoints`) `grad`.

    Attributes:
        whole: For a large ring, Wᵀ `grad` and the square of `grad`.
    """

    pairs: Pairs
    grad: Array
    breakpoints: Array
    whole: tuple[Array, Array] | None

    @staticmethod
    def of(pairs: Pairs, grad: Array, breakpoints: Array) -> "Path":
        whole = (pairs.project(grad), dot(grad, grad)) if pairs.is_large else None
        return Path(pairs, grad, breakpoints, whole)

    def step(self, is_moving: Array, time: Array) -> Array:
        """Wᵀ times the step in which the moving variables go on for so long."""
        return -self._project(is_moving, time, self.breakpoints)[0]

    def direction(self, is_moving: Array) -> tuple[Array, Array]:
        """Wᵀ times the direction in which they move, and its square."""
        projected, squared = self._project(is_moving, 1, None)
        return -projected, squared

    def _project(self, is_moving: Array, factor: Any, others: Array | None) -> tuple[Array, Array]:
        """If few variables have stopped, `whole` is corrected for those, as in the paper.

        If they hold most of the gradient, that would cancel.
        """
        pairs, grad = self.pairs, self.grad

        def afresh(_: object) -> tuple[Array, Array]:
            moving = jnp.where(is_moving, grad, 0)
            scaled = moving if others is None else jnp.where(is_moving, factor, others) * grad
            return pairs.project(scaled), dot(moving, moving)

        def correction(take: Take) -> tuple[Array, Array]:
            slopes, own = take(grad), 0 if others is None else take(others)
            return dot(take(pairs.vectors), (own - factor) * slopes), dot(slopes, slopes)

        if self.whole is None:
            return afresh(None)
        (projected, squared), stopped = self.whole, Columns.where(~is_moving & (grad != 0))
        zeros = jax.tree.map(jnp.zeros_like, self.whole)
        products, share = stopped.sum(correction, zeros, stopped.are_few)
        corrected = factor * projected + pairs.weighted(products), squared - share
        return when(~(stopped.are_few & (share < squared / 2)), afresh, corrected)


def cauchy_time(path: Path) -> Array:
    """The t at which the model is least along it."""
    pairs, grad, breakpoints, _ = path
    theta, middle = pairs.theta, pairs.middle()
    middle = jnp.where(jnp.all(jnp.isfinite(middle)), middle, 0)
    eps = jnp.finfo(grad.dtype).eps

    end = jnp.max(jnp.where(grad == 0, 0, breakpoints))

    def is_moving(time: Array) -> Array:
        """On the segment that follows `time`, or at the path's end, on its last."""
        return (breakpoints > time) | (breakpoints >= end)

    def model_at(time: Array) -> tuple[Array, Array]:
        """The model's value, and M Wᵀ times the step."""
        step = -jnp.minimum(time, breakpoints) * grad
        projected = path.step(breakpoints > time, time)
        weights = dot(middle, projected)
        return dot(step, grad + theta / 2 * step) - dot(projected, weights) / 2, weights

    def refine(search: _Search) -> _Search:
        time = search.time
        origin = jnp.zeros_like(time), jnp.zeros_like(middle[0])
        value, weights = when(time > 0, lambda _: model_at(time), origin)
        projected, squared = path.direction(is_moving(time))
        slope = (theta * time - 1) * squared - dot(projected, weights)
        curvature = theta * squared - dot(projected, dot(middle, projected))
        vertex = jnp.minimum(time - slope / jnp.maximum(curvature, eps * theta * squared), end)

        crossed = is_moving(time) != is_moving(vertex)
        share = dot(jnp.where(crossed, grad, 0), grad)
        is_lower = value <= search.early_value
        falling = is_lower & (slope < 0)
        early, late = jnp.where(falling, time, search.early), jnp.where(falling, search.late, time)
        inside = (vertex > early) & (vertex <= late)
        at_end = (is_lower & (slope == 0)) | (early >= end)
        settled = is_lower & inside & (share <= _NEGLIGIBLE_SHARE * squared)
        narrow = (late <= _NARROW * early) | (search.passes >= _MOST_PASSES)
        return _Search(
            time=first_of(
                (at_end, time),
                (settled | (inside & ~narrow), vertex),
                (narrow, jnp.where(late < jnp.inf, late, early)),
                (early > 0, jnp.sqrt(early) * jnp.sqrt(late)),
                otherwise=late / 4,
            ),
            early=early,
            early_value=jnp.where(falling, value, search.early_value),
            late=late,
            passes=search.passes + 1,
            is_done=at_end | settled | narrow,
        )

    zero = jnp.zeros_like(theta)
    start = _Search(zero, zero, zero, zero + jnp.inf, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda search: ~search.is_done, refine, start).time
