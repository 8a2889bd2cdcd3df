"""Finite differences: where to sample, and what the samples say.

A step starts as the usual multiple of its variable's size. That is a guess, which fails for a
variable with a large offset or a tiny start, and for an objective with a large constant. Central
differences show whether a step is swamped by rounding or by curvature, and then correct it (after
Gill, Murray, Saunders and Wright 1983).
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record

# A variable that seems to have no effect is tried on up to this multiple of its size, or of 1.
_LARGEST_STRETCH = 1000


@record
class Spacing:
    """What an evaluation by differences learnt about its steps.

    Attributes:
        steps: Those that it took, if they were central.
        stretch: The multiple of the usual step that each variable should take next.
        is_sound: Whether the differences were central, with steps near those.
        cost: The number of values computed.
    """

    steps: Array
    stretch: Array
    is_sound: Array
    cost: Array


@record
class Wishes:
    """The factors on each step that a function's curvature bears, and that its rounding needs."""

    by_curvature: Array
    by_slope: Array

    def joined(self, other: "Wishes | None") -> "Wishes":
        if other is None:
            return self
        by_curvature = jnp.minimum(self.by_curvature, other.by_curvature)
        return Wishes(by_curvature, jnp.maximum(self.by_slope, other.by_slope))

    def yielding_to(self, other: "Wishes", stretch: Array) -> "Wishes":
        """Half way, if rounding swamps the other function's usual step in every variable."""
        need = jnp.min(stretch * jnp.minimum(other.by_curvature, other.by_slope))
        return replace(self, by_curvature=self.by_curvature * jnp.sqrt(jnp.maximum(need, 1)))


@record
class Stencil:
    """Sample (k, i) is the point with variable i moved to `coordinates[k, i]`, inside the box.

    Forward differences use k = 0 alone. The stretch stays between `least` and `most`.

    Attributes:
        of_rows: The wishes of the constraints that have been differenced on it.
    """

    coordinates: Array
    is_central: Array
    stretch: Array
    least: Array
    most: Array
    of_rows: Wishes | None = None

    @staticmethod
    def around(
        problem: Problem, x: Array, typical: Array, stretch: Array, is_central: Array
    ) -> "Stencil":
        eps, size = problem.eps, jnp.maximum(jnp.abs(x), typical)
        usual = jnp.where(is_central, eps ** (1 / 3) * size, eps**0.5 * size)
        least = jnp.maximum(10 * eps ** (2 / 3) * jnp.abs(x) / usual, eps**2)
        most = jnp.minimum(
            _LARGEST_STRETCH * jnp.maximum(1 / size, 1), (problem.upper - problem.lower) / usual
        )
        stretch = jnp.maximum(jnp.minimum(stretch, most), least)
        step = stretch * usual

        above, below = problem.upper - x, x - problem.lower
        straddles = jnp.minimum(above, below) >= step
        upward = jnp.where(straddles, x >= 0, above >= below)
        room = jnp.maximum(above, below)
        step = jnp.minimum(step, jnp.where(is_central & ~straddles, room / 2, room))
        first = jnp.where(upward, step, -step)
        second = jnp.where(straddles, -first, 2 * first)
        coordinates = jnp.stack([problem.clip(x + first), problem.clip(x + second)])
        return Stencil(coordinates, is_central, stretch, least, most)

    @staticmethod
    def stand_in(x: Any) -> "Stencil":
        """One of the right types, for an evaluation whose derivatives nothing reads."""
        return Stencil(jnp.stack([x, x]), jnp.bool_(False), x, x, x)

    @property
    def sides(self) -> Array:
        return 1 + self.is_central.astype(jnp.int32)

    def differentiate(
        self, x: Array, centre: Array, samples: Array, cost: Array
    ) -> tuple[Array, Spacing]:
        """The transposed Jacobian, from the flat outputs at `x` and at the samples."""
        columns, curvature = self._parabolas(x, centre, samples)
        wishes = self._wishes(x, centre, columns, curvature)
        if self.of_rows is not None:
            wishes = wishes.joined(self.of_rows.yielding_to(wishes, self.stretch))
        return columns, self._judge(x, wishes, cost)

    def differentiate_rows(
        self, x: Array, centre: Array, samples: Array
    ) -> tuple[Array, "Stencil"]:
        """The same for constraints, each in units of its own. The stencil keeps their wishes."""
        columns, curvature = self._parabolas(x, centre, samples)
        each = jax.vmap(self._wishes, (None, 0, 1, 1), 1)(
            x, centre[:, None], columns[..., None], curvature[..., None]
        )
        # Most rows leave out most variables, which is no reason for longer steps.
        by_slope = jnp.where(jnp.abs(columns) > 0, each.by_slope, 0)
        wishes = Wishes(jnp.min(each.by_curvature, axis=1), jnp.max(by_slope, axis=1))
        return columns, replace(self, of_rows=wishes.joined(self.of_rows))

    def spacing_of_rows(self, x: Array) -> Spacing:
        """For an evaluation in which nothing but constraints is differenced."""
        assert self.of_rows is not None
        by_slope = jnp.where(self.of_rows.by_slope == 0, jnp.inf, self.of_rows.by_slope)
        return self._judge(x, replace(self.of_rows, by_slope=by_slope), jnp.int32(1))

    def _parabolas(self, x: Array, centre: Array, samples: Array) -> tuple[Array, Array]:
        """The slopes, and the second differences."""
        steps = (self.coordinates - x[None])[:, :, None]
        slopes = (samples - centre[None, None]) / jnp.where(steps == 0, 1, steps)
        (near, far), (near_slope, far_slope) = steps, slopes
        has_near = (near != 0) & jnp.isfinite(near_slope)
        has_far = (far != 0) & (far != near) & jnp.isfinite(far_slope) & self.is_central
        # The parabola through the three points, or else the line through those that are usable.
        bend = (far_slope - near_slope) * (near / jnp.where(far == near, 1, far - near))
        columns = first_of(
            (has_near & has_far, near_slope - bend),
            (has_far, far_slope),
            (near == 0, 0),
            otherwise=near_slope,
        )
        failed = jnp.isfinite(centre)[None] & ~jnp.all(jnp.isfinite(samples), axis=0)
        curvature = jnp.where(has_near & has_far, 2 * bend * near, jnp.where(failed, jnp.inf, 0))
        return columns, curvature

    def _wishes(self, x: Array, centre: Array, columns: Array, curvature: Array) -> Wishes:
        """Aim for a second difference of eps^⅔ of the output, or a first one of eps^⅓."""
        eps = float(jnp.finfo(x.dtype).eps)
        slope, second = _largest_finite(columns), jnp.max(jnp.abs(curvature), axis=1)
        # An output that is small may be a difference of terms of the size of slope times x.
        level = jnp.maximum(_largest_finite(centre), jnp.max(slope * jnp.abs(x)))
        first = slope * jnp.abs(self.coordinates[0] - x)
        by_curvature = jnp.sqrt(eps ** (2 / 3) / jnp.fmax(second / level, eps))
        return Wishes(by_curvature, eps ** (1 / 3) / jnp.fmax(first / level, eps))

    def _judge(self, x: Array, wishes: Wishes, cost: Array) -> Spacing:
        eps = float(jnp.finfo(x.dtype).eps)
        change = jnp.clip(wishes.by_curvature, eps ** (1 / 3), jnp.maximum(wishes.by_slope, 1))
        change = jnp.maximum(jnp.minimum(change * self.stretch, self.most), self.least)
        change /= self.stretch
        error = jnp.maximum(change, 1 / change)
        stretch = self.stretch * jnp.where(self.is_central & (error > eps ** (-1 / 12)), change, 1)
        is_sound = self.is_central & jnp.all(error <= eps ** (-1 / 7))
        steps = jnp.where(self.is_central, self.coordinates[0] - x, 0)
        return Spacing(steps, stretch, is_sound, cost)


def _largest_finite(array: Array) -> Array:
    return jnp.max(jnp.where(jnp.isfinite(array), jnp.abs(array), 0), axis=-1)
