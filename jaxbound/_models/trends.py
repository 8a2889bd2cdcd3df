"""Profiles that only rise or only fall."""

import math
from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._models.coordinates import Coordinates, Extent, extent_of, ladder, least_positive
from jaxbound._models.projection import Points, Remainder
from jaxbound._models.terms import Limits, Shape, Values, joined
from jaxbound._models.windows import best_step

# How many rates a decay tries, and how many a step does in each direction.
DECAY_RATES, STEP_RATES = 8, 5
EXPONENTS = -4, -2, -1, -0.4, 0.4, 1, 2, 4
# The factor by which the centre of a Hill curve may lie beyond the doses.
HILL_REACH = 1e3


class ExponentialDecay(Shape):
    factory = "exponential_decay"
    nonlinear = ("rate",)

    def profile(self, x: Coordinates, p: Values) -> Array:
        return jnp.exp(-p["rate"] * x[0])

    def limits(self, x: Coordinates) -> Limits:
        return {"rate": (0, np.inf)}

    def candidates(self, points: Points, remainder: Remainder, given: Values) -> Values:
        (x,), (extent,) = points.coordinates, points.extents
        fastest = 1 / least_positive(x - extent.low, extent.span)
        rates = ladder(0.3 / extent.span, fastest, DECAY_RATES, x.dtype)
        return {"rate": self._representable(points, rates)}

    def moved(self, points: Points, p: Values, step: Values) -> Values:
        return {"rate": self._representable(points, p["rate"] * jnp.exp(step["rate"]))}

    def scaled_profile(self, points: Points, p: Values) -> Array:
        return self.profile((points.coordinates[0] - points.extents[0].low,), p)

    def start(self, points: Points, found: Values, given: Values) -> Values:
        rate = given.get("rate", found["rate"])
        return {**found, "height": found["height"] * jnp.exp(rate * points.extents[0].low)}

    def _representable(self, points: Points, rate: Array) -> Array:
        """The height is taken at x = 0, and its square must not overflow however far that is."""
        most = math.log(jnp.finfo(rate.dtype).max) / 2 / jnp.abs(points.extents[0].low)
        return jnp.where(rate > most, most, rate)


class PowerLaw(Shape):
    factory = "power_law"
    nonlinear = ("exponent",)

    def profile(self, x: Coordinates, p: Values) -> Array:
        return jnp.power(x[0], p["exponent"])

    def candidates(self, points: Points, remainder: Remainder, given: Values) -> Values:
        return {"exponent": jnp.array(EXPONENTS, remainder.residual.dtype)}

    def moved(self, points: Points, p: Values, step: Values) -> Values:
        return {"exponent": p["exponent"] + step["exponent"]}

    def scaled_profile(self, points: Points, p: Values) -> Array:
        return self.profile((points.coordinates[0] * (1 / self._top(points, p)),), p)

    def start(self, points: Points, found: Values, given: Values) -> Values:
        p = {**found, **given}
        return {**found, "height": found["height"] * self._top(points, p) ** -p["exponent"]}

    def _top(self, points: Points, p: Values) -> Array:
        """Where the profile is largest."""
        return jnp.where(p["exponent"] < 0, points.extents[0].low, points.extents[0].high)


class Step(Shape):
    """A logistic function of some coordinate, with a `center` and a steepness of either sign."""

    @abstractmethod
    def _coordinate(self, points: Points) -> tuple[Array, Extent]: ...

    @abstractmethod
    def _center_at(self, points: Points, coordinate: Array) -> Array: ...

    def candidates(self, points: Points, remainder: Remainder, given: Values) -> Values:
        x, extent = self._coordinate(points)

        def steps(rises: bool) -> Values:
            gap = best_step(x, extent, points.used, remainder, rises)
            sharpest = 2 / jnp.where(gap.span > 0, gap.span, extent.span / x.size)
            rates = ladder(4 / extent.span, sharpest, STEP_RATES, x.dtype)
            center = jnp.full_like(rates, self._center_at(points, gap.low + gap.span / 2))
            return dict(zip(self.nonlinear, (center, rates if rises else -rates), strict=True))

        # On a baseline, a fall is a rise with a negative height.
        if remainder.has_baseline and not {"height", self.nonlinear[1]} & set(given):
            return steps(rises=True)
        return joined([steps(rises=True), steps(rises=False)])


class Logistic(Step):
    factory = "logistic"
    nonlinear = "center", "rate"

    def profile(self, x: Coordinates, p: Values) -> Array:
        return jax.nn.sigmoid(p["rate"] * (x[0] - p["center"]))

    def limits(self, x: Coordinates) -> Limits:
        extent = extent_of(x[0], jnp.isfinite(x[0]))
        return {"center": (extent.low - extent.span, extent.high + extent.span)}

    def moved(self, points: Points, p: Values, step: Values) -> Values:
        center = p["center"] + 2 * step["center"] / jnp.abs(p["rate"])
        return {"center": center, "rate": p["rate"] * jnp.exp(step["rate"])}

    def _coordinate(self, points: Points) -> tuple[Array, Extent]:
        return points.coordinates[0], points.extents[0]

    def _center_at(self, points: Points, coordinate: Array) -> Array:
        return coordinate


class Hill(Step):
    factory = "hill"
    nonlinear = "center", "exponent"

    def profile(self, x: Coordinates, p: Values) -> Array:
        # A dose of 0 is common, and its logarithm would spoil the derivatives.
        is_zero = x[0] == 0
        logarithm = jnp.log(jnp.where(is_zero, 1, x[0] * (1 / p["center"])))
        at_zero = (1 - jnp.sign(p["exponent"])) / 2
        return jnp.where(is_zero, at_zero, jax.nn.sigmoid(p["exponent"] * logarithm))

    def limits(self, x: Coordinates) -> Limits:
        doses = extent_of(x[0], jnp.isfinite(x[0]) & (x[0] > 0))
        return {"center": (doses.low / HILL_REACH, doses.high * HILL_REACH)}

    def moved(self, points: Points, p: Values, step: Values) -> Values:
        center = p["center"] * jnp.exp(2 * step["center"] / jnp.abs(p["exponent"]))
        return {"center": center, "exponent": p["exponent"] * jnp.exp(step["exponent"])}

    def _coordinate(self, points: Points) -> tuple[Array, Extent]:
        (x,), high = points.coordinates, points.extents[0].high
        # A dose of 0 stands just below the least other one.
        logarithm = jnp.log(jnp.maximum(x, least_positive(x, high) / 2) / high)
        return logarithm, extent_of(logarithm, points.used)

    def _center_at(self, points: Points, coordinate: Array) -> Array:
        return points.extents[0].high * jnp.exp(coordinate)
