"""Probing along one direction until the value responds, and telling how it does.

At an ordinary minimum the first probe finds a parabola, and that settles it. Otherwise each side is
searched for the shortest step that clearly changes the value. A fall leads away from a saddle, an
inflection or a plateau. A gradual rise on both sides marks a singular minimum. The direction is
flat only if nothing responds anywhere.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import first_of, record, select
from jaxbound._methods.stopping import NOISE_MARGIN
from jaxbound._verify import constants
from jaxbound._verify.constants import FAST_GROWTH, RISE_RANGE, SLOW_GROWTH
from jaxbound._verify.criterion import noise_shown


class Probe(NamedTuple):
    """What a step s showed, where y is the change in the gradient.

    Attributes:
        length: That which the limits allowed.
        room: The length at which a limit begins to bend it.
        extent: The largest share of its size by which a variable moved.
        rise: The change in the value.
        slope: g·s, at the site.
        curvature: s·y.
        slope_error: The rounding error in that, and in the `slope`.
        aim: The curvature that would be well above the noise.
        near: The length, beside the size of the variables, from which probes grow slowly.
        horizon: How far to look for a response, beside the size of the variables.
        overflows: Whether the value and the gradient did. A barrier leaves the gradient finite.
        is_curved: Whether it followed curved rows. Its other side is then no mirror image.
    """

    length: Array
    room: Array
    extent: Array
    is_usable: Array
    rise: Array
    slope: Array
    curvature: Array
    slope_error: Array
    noise: Array
    aim: Array
    near: Array | float = constants.NEAR
    horizon: Array | float = constants.FARTHEST
    overflows: Array | bool = False
    is_curved: Array | bool = False

    @property
    def least(self) -> Array:
        """The least curvature that counts as measured."""
        return self.aim / RISE_RANGE + NOISE_MARGIN**2 * jnp.finfo(self.aim.dtype).eps * abs(
            self.slope
        )

    @property
    def misfit(self) -> Array:
        """The part of the rise that a parabola through the two slopes lacks."""
        return jnp.abs(self.rise - self.slope - self.curvature / 2)

    def with_error(self, error: Array) -> "Probe":
        """With a further error in s·y and in the rise, which a longer probe would not outgrow."""
        return self._replace(
            slope_error=self.slope_error + NOISE_MARGIN * error,
            noise=self.noise + error,
            aim=self.aim + NOISE_MARGIN * RISE_RANGE * error,
        )

    @property
    def shows_kink(self) -> Array:
        """Whether the objective leaves its tangent like the first power of the length."""
        order = self.curvature / (self.rise - self.slope)
        return (order > 1 - constants.QUADRATIC_ERROR) & (order < constants.KINK_ORDER)


class Reading(NamedTuple):
    """What a probe means for its line. At most one is true; if none is, the probe is too long.

    Attributes:
        is_parabola: It measured a positive curvature, and nothing more is needed.
        is_lower: It found a way down.
        is_faint: It is too short for the value to respond.
        is_final: It shows all that this side has to show.
    """

    is_parabola: Array
    is_lower: Array
    is_faint: Array
    is_final: Array


@record
class Line:
    """The search on the present side, which asks for `length` times the first probe.

    Attributes:
        short: The greatest length known to be too short, or zero.
        long: The least known to be too long, or infinity.
        risen: The least length at which the value rose on either side, or infinity.
        level: The greatest length at which a side ended with no response, or zero.
        least_curvature: The least that has been measured, over the probe's squared length.
        last_curvature: s·y of the last probe over its squared length, if it was faint.
        was_kinked: Whether the last probe that was too long showed a kink.
        steepest: The most that a gradual rise could have, per length, given the faint probes.
        stiffest: Likewise, the most curvature that a parabola could have.
        has_responded: Whether the slope changed after a level stretch, on either side.
    """

    length: Array
    short: Array
    long: Array
    probes: Array
    is_second_side: Array
    risen: Array
    level: Array
    least_curvature: Array
    last_curvature: Array
    was_kinked: Array
    steepest: Array
    stiffest: Array
    has_responded: Array

    @staticmethod
    def start(like: Array) -> "Line":
        zero, infinity = jnp.zeros_like(like), jnp.full_like(like, jnp.inf)
        none, no = jnp.int32(0), jnp.bool_(False)
        return Line(
            length=zero + 1,
            short=zero,
            long=infinity,
            probes=none,
            is_second_side=no,
            risen=infinity,
            level=zero,
            least_curvature=infinity,
            last_curvature=zero,
            was_kinked=no,
            steepest=infinity,
            stiffest=infinity,
            has_responded=no,
        )

    @property
    def is_spent(self) -> Array:
        return self.probes >= constants.MOST_PROBES

    @property
    def is_one_sided(self) -> Array:
        """Whether it rises on one side, and stays level far longer on the other."""
        return self.level > RISE_RANGE**2 * self.risen

    def confirms(self, probe: Probe) -> Array:
        """Whether two probes agree on the curvature, which slopes may show before values do."""
        change = probe.curvature / probe.length**2 - self.last_curvature
        # Rounding errors, too, can grow like the square of the length, and agree by chance.
        is_resolved = probe.is_usable & (NOISE_MARGIN**2 * probe.curvature > probe.slope_error)
        return is_resolved & (jnp.abs(change) < constants.AGREEMENT * self.last_curvature)

    def noise_shown(self, probe: Probe, eps: float) -> Array:
        is_short = (probe.extent <= eps**constants.NOISE_POWER) & (self.short == 0)
        # A rise of the size aimed for would pass for curvature, so it must not go unexplained.
        is_slight = (probe.rise != 0) & (jnp.abs(probe.rise) <= RISE_RANGE * probe.aim)
        is_short |= is_slight & (probe.extent <= constants.NEAR)
        noise = noise_shown(probe.rise, probe.slope, probe.slope + probe.curvature, is_short)
        # The objective's own terms may underflow, where its gradient's do not.
        is_lost = (probe.rise == 0) & (probe.curvature > FAST_GROWTH * probe.noise)
        noise = jnp.where(is_lost & (self.short > 0), probe.curvature, noise)
        return jnp.where(probe.is_usable & ~self.is_spent, noise, 0)

    def has_met_edge(self, probe: Probe, has_risen: Array, is_level: Array) -> Array:
        """Whether the side has ended where the value changes abruptly, after a level stretch."""
        is_abrupt = _root(probe.rise) > self.steepest * probe.length
        # A search that has run out of probes has resolved nothing.
        return (has_risen & is_abrupt) | (self.is_spent & (has_risen | is_level))

    def is_quadratic(self, probe: Probe, curvature: Array) -> Array:
        """Whether the probe's misfit is small beside this `curvature`."""
        rounding = NOISE_MARGIN**2 * jnp.finfo(curvature.dtype).eps * jnp.abs(probe.rise)
        allowed = constants.QUADRATIC_ERROR * jnp.abs(curvature) + probe.noise + rounding
        # Cancellation can round a small rise away altogether, and leave the slopes right.
        is_rounded_away = (probe.rise == 0) & (self.short == 0)
        # A parabola would have shown in the probe that was too short.
        is_sudden = probe.curvature * (self.short / probe.length) ** 2 > probe.aim
        # Beyond the variables' size, its slopes would have shown it even if the values did not.
        is_sudden |= self._is_stiffer(probe) & (probe.extent > 1)
        return ((probe.misfit <= allowed) | is_rounded_away) & ~is_sudden

    def read(self, probe: Probe, explained: Array) -> Reading:
        """Earlier directions have `explained` part of the curvature, so only the rest is news."""
        least, whole = probe.least, probe.curvature
        is_quadratic = self.is_quadratic(probe, jnp.minimum(abs(whole - explained), abs(whole)))
        # A limit bends a long probe into another direction.
        is_quadratic &= (probe.room >= self.length) | (whole <= RISE_RANGE * probe.aim)
        is_parabola = probe.is_usable & is_quadratic & (probe.curvature >= least)
        is_parabola &= jnp.logical_not(probe.is_curved)
        is_open = probe.is_usable & ~is_parabola
        is_lower = is_open & (probe.rise < -probe.noise)
        is_straight = is_quadratic & (abs(whole) < least) & (probe.slope < FAST_GROWTH * least)
        is_faint = is_open & ~is_lower & ((probe.rise < least / 2) | is_straight)
        is_near = probe.rise <= probe.aim
        is_final = is_open & ~is_lower & ~is_faint & (is_quadratic | is_near | self.is_spent)
        return Reading(is_parabola, is_lower, is_faint, is_final)

    def is_level_to_the_end(self, probe: Probe, reading: Reading, eps: float) -> Array:
        """Whether this side has met a limit, a wall of NaN or the horizon, without a response."""
        has_no_slope = jnp.abs(probe.slope + probe.curvature) <= probe.slope_error
        is_far = has_no_slope & (self._relative_length(eps) >= probe.horizon)
        is_at_limit = (probe.length < self.length / 2) | (self.length == probe.room)
        is_at_wall = ~probe.is_usable & (self.length <= SLOW_GROWTH * self.short)
        is_stuck = self.is_spent & (reading.is_faint | ~probe.is_usable)
        return (reading.is_faint & (is_far | is_at_limit)) | is_at_wall | is_stuck

    def resized(self, probe: Probe, reading: Reading, eps: float) -> "Line":
        """Extrapolate to the length that the probe aims for, or bisect once that is bracketed."""
        short = jnp.where(reading.is_faint, self.length, self.short)
        long = jnp.where(reading.is_faint, self.long, self.length)

        relative = self._relative_length(eps)
        most = jnp.where(relative < constants.FAR, probe.near / relative, FAST_GROWTH)
        by_curvature = jnp.sqrt(probe.aim / jnp.abs(probe.curvature))
        wanted = jnp.minimum(by_curvature, FAST_GROWTH * probe.aim / jnp.abs(probe.slope))
        growth = jnp.clip(wanted, 2, jnp.clip(most, SLOW_GROWTH, FAST_GROWTH))
        shrinkage = jnp.fmax(jnp.sqrt(probe.aim / (4 * probe.rise)), 1 / FAST_GROWTH)
        # Beyond a limit the probe would bend, and measure another direction.
        limit = jnp.where(probe.room > self.length, probe.room, jnp.inf)
        length = first_of(
            ((short > 0) & (long < jnp.inf), jnp.sqrt(short) * jnp.sqrt(long)),
            (reading.is_faint, jnp.minimum(self.length * growth, limit)),
            (probe.is_usable, jnp.minimum(self.length, probe.length) * shrinkage),
            otherwise=self.length / FAST_GROWTH,
        )
        tiny = jnp.finfo(length.dtype).tiny
        hidden = jnp.abs(probe.curvature) + probe.slope_error + tiny
        hidden = jnp.where(reading.is_faint, hidden, jnp.inf)
        return replace(
            self,
            length=length,
            short=short,
            long=long,
            probes=self.probes + 1,
            was_kinked=jnp.where(reading.is_faint, self.was_kinked, probe.shows_kink),
            last_curvature=jnp.where(reading.is_faint, probe.curvature / probe.length**2, 0),
            steepest=jnp.fmin(self.steepest, _root(hidden) / probe.length),
            stiffest=jnp.fmin(self.stiffest, hidden / probe.length**2),
            has_responded=self._has_responded(probe),
        )

    def begun_again(self) -> "Line":
        """For a probe that must now outgrow more noise."""
        length = jnp.maximum(self.length, 1)
        return replace(self.redirected(), length=length, probes=self.probes + 1)

    def redirected(self) -> "Line":
        """What it had learnt of the old direction does not hold for a corrected one."""
        kept = {name: getattr(self, name) for name in ("length", "probes", "risen", "level")}
        return replace(Line.start(self.length), is_second_side=self.is_second_side, **kept)

    def turned(self, probe: Probe, has_risen: Array) -> "Line":
        """With the outcome of this side noted, and the other one begun."""
        reached = jnp.where(probe.is_usable, probe.length, self.short)
        other = replace(Line.start(self.length), least_curvature=self.least_curvature)
        other = replace(
            other, is_second_side=jnp.bool_(True), has_responded=self._has_responded(probe)
        )
        return select(
            has_risen,
            replace(
                other, length=reached, risen=jnp.minimum(self.risen, reached), level=self.level
            ),
            replace(other, risen=self.risen, level=jnp.maximum(self.level, reached)),
        )

    def _is_stiffer(self, probe: Probe) -> Array:
        """Whether its curvature is far beyond any that the shorter probes could have hidden."""
        return jnp.abs(probe.curvature) / probe.length**2 > RISE_RANGE**2 * self.stiffest

    def _has_responded(self, probe: Probe) -> Array:
        """A small peak far from large data may never raise the value as much as a probe aims to."""
        has_bent = self._is_stiffer(probe) & (abs(probe.curvature) > RISE_RANGE * probe.slope_error)
        return self.has_responded | probe.overflows | (probe.is_usable & has_bent)

    def _relative_length(self, eps: float) -> Array:
        return self.length * eps**constants.PROBE_POWER


def _root(rise: Array) -> Array:
    """The eighth. A rise that is more sudden than that power of the length is an edge."""
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(rise)))
