"""Profiles that are 1 at a centre and fall away from it."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbound._models.coordinates import Coordinates, extent_of, ladder, least_positive
from jaxbound._models.projection import Points, Remainder
from jaxbound._models.terms import Limits, Shape, Values
from jaxbound._models.voigt import voigt_profile
from jaxbound._models.windows import best_boxes

# The bounds of a width: in the least step from one point to the next, and in the span of them all.
NARROWEST, WIDEST = 1e-3, 10.0


class Peak(Shape):
    is_local = True
    # For each axis, the name of the centre and those of the widths.
    layout: ClassVar[dict[str, tuple[str, ...]]] = {"center": ("width",)}
    # The length of the box that is most like the profile, where each width is 1.
    box_length: ClassVar[float] = 2.8
    # The number of sizes to try.
    sizes: ClassVar[int] = 6

    def limits(self, x: Coordinates) -> Limits:
        limits: Limits = {}
        for axis, (center, widths) in zip(x, self.layout.items(), strict=True):
            extent = extent_of(axis, jnp.isfinite(axis))
            step = least_positive(jnp.abs(axis[1:] - axis[:-1]), extent.span)
            limits[center] = extent.low - extent.span, extent.high + extent.span
            limits |= dict.fromkeys(widths, (NARROWEST * step, WIDEST * extent.span))
        return limits

    def candidates(self, points: Points, remainder: Remainder, given: Values) -> Values:
        if all(center in given for center in self.layout):
            return self._around(points, given)
        boxes = best_boxes(points, remainder, self.sizes)
        found = {}
        for box, (center, widths) in zip(boxes, self.layout.items(), strict=True):
            found[center] = box.low + box.span / 2
            found |= dict.fromkeys(widths, box.span / self.box_length)
        return found

    def _around(self, points: Points, given: Values) -> Values:
        """Widths from what the points near the given centre resolve, to what all of them span."""
        found = {}
        for x, extent, (center, widths) in zip(
            points.coordinates, points.extents, self.layout.items(), strict=True
        ):
            after = least_positive(x - given[center], extent.span)
            before = least_positive(given[center] - x, extent.span)
            lengths = ladder(jnp.maximum(before, after), extent.span, self.sizes, x.dtype)
            found[center] = jnp.full_like(lengths, given[center])
            found |= dict.fromkeys(widths, lengths / self.box_length)
        return found

    def moved(self, points: Points, p: Values, step: Values) -> Values:
        moved = {}
        for center, widths in self.layout.items():
            moved[center] = p[center] + step[center] * sum(p[width] for width in widths)
            moved |= {width: p[width] * jnp.exp(step[width]) for width in widths}
        return moved

    def start(self, points: Points, found: Values, given: Values) -> Values:
        """A peak that must start beside its feature is spread out to reach it."""
        start = dict(found)
        for center, (width, *_) in self.layout.items():
            if center in given:
                start[width] = jnp.hypot(found[width], given[center] - found[center])
                start["height"] *= found[width] / start[width]
        return start


class Gaussian(Peak):
    factory = "gaussian"
    nonlinear = "center", "width"

    def profile(self, x: Coordinates, p: Values) -> Array:
        return jnp.exp(-0.5 * _squared_distance(x[0], p["center"], p["width"]))


class Lorentzian(Peak):
    factory = "lorentzian"
    nonlinear = "center", "width"

    def profile(self, x: Coordinates, p: Values) -> Array:
        return 1 / (1 + _squared_distance(x[0], p["center"], p["width"]))


class Voigt(Peak):
    factory = "voigt"
    nonlinear = "center", "width", "lorentzian_width"
    layout: ClassVar = {"center": ("width", "lorentzian_width")}
    box_length = 4.5

    def profile(self, x: Coordinates, p: Values) -> Array:
        return voigt_profile(x[0] - p["center"], p["width"], p["lorentzian_width"])

    def limits(self, x: Coordinates) -> Limits:
        limits = super().limits(x)
        return limits | {"lorentzian_width": (0, limits["width"][1])}


class GaussianSpot(Peak):
    factory = "gaussian_spot"
    axes = 2
    nonlinear = "center_x", "center_y", "width_x", "width_y"
    layout: ClassVar = {"center_x": ("width_x",), "center_y": ("width_y",)}
    sizes = 5

    def profile(self, x: Coordinates, p: Values) -> Array:
        along_x = _squared_distance(x[0], p["center_x"], p["width_x"])
        return jnp.exp(-0.5 * (along_x + _squared_distance(x[1], p["center_y"], p["width_y"])))


def _squared_distance(x: Array, center: Array, width: Array) -> Array:
    return ((x - center) * (1 / width)) ** 2
