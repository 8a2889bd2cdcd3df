"""A directional derivative by differences inside the box, with a step chosen for each entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.options import is_traced, library_for
from jaxbound._linalg.products import largest

# The longest step, as a share of the variables' sizes, and the ratio of each step to the next.
_LONGEST, _RATIO = 2.0**-5, 4.0
_MOST_STEPS = 24
# Estimates that agree to this share are limited by rounding, if the next agree less well.
_AGREEMENT = 0.01


class Reach(NamedTuple):
    """Where a function may be sampled, and the sizes of its variables at the start."""

    lower: Array
    upper: Array
    sizes: Array

    @staticmethod
    def of(lower: Any, upper: Any, start: Any) -> "Reach":
        given = lower, upper, start
        xp = library_for(given)
        lower, upper, start = lax.stop_gradient(given) if is_traced(given) else given
        lower, upper = (xp.full(start.shape, one, start.dtype) for one in (lower, upper))
        start = xp.clip(start, lower, upper)
        return Reach(lower, upper, xp.where(start == 0, 1, abs(start)))


class _Entries(NamedTuple):
    """What the steps so far have shown of one array.

    Attributes:
        quotient: The last step's difference quotient.
        latest: Its extrapolation to a step of zero.
        best: The extrapolation that was nearest to the one before it, by `error`.
    """

    quotient: Array
    latest: Array
    best: Array
    error: Array
    is_settled: Array

    @staticmethod
    def unknown(like: Array) -> "_Entries":
        nan = like * jnp.nan
        return _Entries(nan, nan, nan, jnp.fmin(nan, jnp.inf), nan == 0)

    def after(self, quotient: Array) -> "_Entries":
        latest = (_RATIO * quotient - self.quotient) / (_RATIO - 1)
        error = jnp.abs(latest - self.latest)
        is_lost = (quotient == 0) & (self.quotient != 0) & jnp.isfinite(self.error)
        is_better = (error < self.error) & ~self.is_settled & ~is_lost
        is_past_best = ~is_better & (self.error <= _AGREEMENT * jnp.abs(self.best))
        best = jnp.where(is_better, latest, self.best)
        error = jnp.where(is_better, error, self.error)
        return _Entries(quotient, latest, best, error, self.is_settled | is_past_best | is_lost)


def slope_by_differences(
    function: Callable[[Array], list[Array]], x: Array, direction: Array, reach: Reach
) -> list[Array]:
    """Of each array that `function` returns. It is NaN along a variable that has no room."""
    sizes = jnp.maximum(jnp.abs(x), reach.sizes)
    above, below = reach.upper - x, x - reach.lower
    ahead, behind = jnp.where(direction > 0, above, below), jnp.where(direction > 0, below, above)
    goes_ahead = ahead >= jnp.minimum(behind, _LONGEST * sizes)
    longest = jnp.minimum(_LONGEST * sizes, jnp.where(goes_ahead, ahead, behind))
    centre = function(x)

    def one_side(direction: Array) -> list[Array]:
        excess = largest(jnp.where(direction == 0, 0, direction / longest))
        # A power of two moves a single variable without rounding.
        first = jnp.ldexp(jnp.ones_like(excess), -jnp.frexp(excess)[1])
        first = jnp.where(jnp.isfinite(excess), first, 0)

        def at(length: Array) -> Array:
            return jnp.clip(x + length * direction, reach.lower, reach.upper)

        def goes_on(carry: tuple[Array, list[_Entries]]) -> Array:
            length, arrays = carry
            is_settled = jnp.all(jnp.stack([jnp.all(one.is_settled) for one in arrays]))
            return ~is_settled & jnp.any(at(length) != x) & (length > first / _RATIO**_MOST_STEPS)

        def shorten(carry: tuple[Array, list[_Entries]]) -> tuple[Array, list[_Entries]]:
            length, arrays = carry
            rows = zip(arrays, function(at(length)), centre, strict=True)
            return length / _RATIO, [
                one.after((new - old) / length.astype(old.dtype)) for one, new, old in rows
            ]

        arrays = lax.while_loop(goes_on, shorten, (first, list(map(_Entries.unknown, centre))))[1]
        return [jnp.where(excess == 0, 0, one.best) for one in arrays]

    # Variables on opposite bounds have no direction in common, so there are two one-sided parts.
    parts = jnp.stack([jnp.where(goes_ahead, direction, 0), jnp.where(goes_ahead, 0, -direction)])
    return [sides[0] - sides[1] for sides in lax.map(one_side, parts)]
