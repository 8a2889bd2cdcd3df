"""Where a profile has risen by a given amount: a safeguarded search along one line.

Positions grow towards the end that is sought, so for a lower end they are the quantity's negative.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import first_of, record

# The share of the rise to which each round is solved, and of its distance to which an end is found.
ACCURACY = 1e-4
# A step of Newton's method that is this short has an error of its square, so it needs no round.
_LAST_STEP = ACCURACY**0.5
# A blind step changes a distance by this factor, which doubles each time.
_GROWTH = 4
# A start far from the profile can mislead a round. After so many inside, it is tried again.
_DOUBTS = 3


class Ending(IntEnum):
    """How a search ended."""

    UNKNOWN = 0
    CROSSING = 1
    BOUND = 2  # The rise is not reached before the bound, which may be infinite.
    EDGE = 3  # The cost jumps, or has no value beyond.


class Line(NamedTuple):
    """From the estimate to a bound.

    Attributes:
        step: The distance of the first round.
        size: A typical size of the quantity, which the estimate may have run far beyond.
    """

    origin: Array
    limit: Array
    step: Array
    size: Array


class Height(NamedTuple):
    """The profile's rise at a position, its slope and its error, over the rise that is sought."""

    rise: Array
    slope: Array
    noise: Array


@record
class Bracket:
    """The state of the search.

    Attributes:
        position: The one to try next; at the end, that of the end.
        inside: The farthest at which the cost is known to have risen too little.
        outside: The nearest at which it has risen too much, or has no value.
        is_wall: Whether it has no value there.
        doubts: The rounds since `outside` was tried.
    """

    position: Array
    inside: Array
    outside: Array
    is_wall: Array
    growth: Array
    last_step: Array
    doubts: Array
    ending: Array

    @classmethod
    def start(cls, line: Line) -> Self:
        unknown, has_room = jnp.full_like(line.origin, jnp.inf), line.origin < line.limit
        return cls(
            position=jnp.minimum(line.origin + line.step, line.limit),
            inside=line.origin,
            outside=unknown,
            is_wall=jnp.bool_(False),
            growth=jnp.full_like(unknown, _GROWTH),
            last_step=unknown,
            doubts=jnp.int32(0),
            ending=jnp.where(has_room, jnp.int32(Ending.UNKNOWN), jnp.int32(Ending.BOUND)),
        )

    @property
    def has_ended(self) -> Array:
        return self.ending != int(Ending.UNKNOWN)

    def advance(self, line: Line, height: Height) -> Self:
        """Take in the height at `position`."""
        is_inside = height.rise <= 1
        outside = jnp.where(self.position >= self.outside, jnp.inf, self.outside)
        narrowed = replace(
            self,
            inside=jnp.where(is_inside, self.position, self.inside),
            outside=jnp.where(is_inside, outside, self.position),
            is_wall=jnp.where(is_inside, self.is_wall, height.rise == jnp.inf),
            doubts=jnp.where(is_inside, self.doubts + 1, 0),
        )
        return narrowed._step(line, height)

    def _step(self, line: Line, height: Height) -> Self:
        position, inside, outside = self.position, self.inside, self.outside
        distance, is_bracketed = position - line.origin, outside < jnp.inf
        # Newton's method on the logarithms, which is exact whether the rise is linear or square.
        power, excess = distance * height.slope / height.rise, jnp.log(height.rise)
        is_rising = (height.rise > height.noise) & (power > 0) & (power < jnp.inf)
        step = jnp.where(is_rising, distance * jnp.expm1(-excess / power), jnp.inf)
        newton, boldest = position + step, line.origin + self.growth * distance

        is_sound = (inside < newton) & (newton < outside) & (2 * abs(step) <= abs(self.last_step))
        resolution = self._resolution(line)
        is_narrow = outside - inside <= resolution
        is_doubted = (self.doubts >= _DOUBTS) | (is_narrow & (self.doubts > 0))
        middle, is_blind = self._middle(line)
        following = first_of(
            (~is_bracketed, jnp.minimum(jnp.minimum(newton, boldest), line.limit)),
            (is_sound, newton),
            (is_doubted, outside),
            otherwise=jnp.clip(middle, inside + resolution / 2, outside - resolution / 2),
        )
        is_blind = jnp.where(is_bracketed, is_blind & ~is_sound & ~is_doubted, newton > boldest)

        is_close = abs(step) <= _LAST_STEP * jnp.minimum(distance, line.limit - position)
        is_close &= abs(excess) <= 2 * _LAST_STEP
        is_level = (abs(height.rise - 1) <= height.noise) & (position < line.limit)
        is_edge = is_narrow & ~is_doubted
        # Beyond this, rounding the variables would itself raise the cost.
        reach = jnp.maximum(line.step, abs(line.origin)) / jnp.finfo(position.dtype).eps ** 0.5
        has_levelled = ~is_bracketed & (distance > reach) & ~(is_rising & (power > 0.5))
        is_unreached = (inside >= line.limit) | (is_edge & self.is_wall & (outside >= line.limit))
        cases = (
            (is_unreached | has_levelled, Ending.BOUND),
            (is_close | is_level, Ending.CROSSING),
            (is_edge, Ending.EDGE),
        )
        ending = first_of(*((c, jnp.int32(code)) for c, code in cases), otherwise=self.ending)
        return replace(
            self,
            position=first_of(
                (is_close, newton), (is_level, position), (is_edge, inside), otherwise=following
            ),
            growth=jnp.where(is_blind, 2 * self.growth, self.growth),
            last_step=jnp.where(is_bracketed, following - position, jnp.inf),
            ending=ending,
        )

    def _middle(self, line: Line) -> tuple[Array, Array]:
        """Halfway in the logarithm of the distance, or of the gap to a bound that is nearer.

        If one end has no logarithm, it is a blind step from the other.
        """
        distances = self.inside - line.origin, self.outside - line.origin
        gaps = line.limit - self.outside, line.limit - self.inside
        is_by_bound = gaps[1] < distances[0]
        short, long = (jnp.where(is_by_bound, *pair) for pair in zip(gaps, distances, strict=True))
        length = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), long / self.growth)
        return jnp.where(is_by_bound, line.limit - length, line.origin + length), short <= 0

    def _resolution(self, line: Line) -> Array:
        distance, gap = self.inside - line.origin, line.limit - self.inside
        scale = jnp.minimum(distance, jnp.maximum(gap, line.size))
        least = jnp.where(distance > 0, abs(self.inside), jnp.maximum(abs(self.inside), line.step))
        return jnp.maximum(ACCURACY * scale, 4 * jnp.finfo(scale.dtype).eps * least)
