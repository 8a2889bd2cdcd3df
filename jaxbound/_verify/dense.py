"""The whole Hessian in the free subspace, from differences of the gradient.

A quasi-Newton matrix knows only the directions that the iterates have explored, so the step that it
predicts can be short far from any minimum. Here every direction is probed, after it has been made
conjugate to the earlier ones. That keeps an ill-conditioned Hessian accurate, and exposes negative
curvature that no single axis shows.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature
from jaxbound._core.problem import Quadratic
from jaxbound._core.records import first_of, first_true, record, select, when
from jaxbound._core.status import Cause
from jaxbound._linalg.products import dot, largest, norm
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction, scaled_size, slope_along
from jaxbound._verify import constants
from jaxbound._verify.constants import RISE_RANGE
from jaxbound._verify.corner import Corner
from jaxbound._verify.criterion import (
    misfit_noise,
    negligible_decrease,
    rounding_effect,
    value_noise,
)
from jaxbound._verify.line import Line, Probe, Reading
from jaxbound._verify.model import Findings, Model, Site
from jaxbound._verify.newton import force_error, newton_step


class _Coupling(NamedTuple):
    """Zᵀy, for the change y in the gradient over a probe s.

    Attributes:
        explained: The part of s·y that the finished columns account for.
        follower: The part of s that they account for.
        later: The products with the columns still to come.
    """

    explained: Array
    follower: Array
    later: Array


@record
class DenseModel(Model):
    """When it is complete, `factor` is Z, with Z Zᵀ the inverse Hessian.

    Attributes:
        factor: A `pending` column holds its first probe. That of a flat direction is zero.
        sizes: The variables' magnitudes, of which a first probe moves a small share.
        force: Aᵀλ for the active rows, if there are rows.
        owners: Those of the `Subspace`.
        squares: The Hessian's diagonal, as far as the finished columns show it.
        along_x: Likewise, xᵀH x.
        direction: The first probe of the column in hand, or zero until it has been chosen.
        corrections: How often that has been aimed again.
        detour: A single trial to make first, which only looks for a lower point, or zero.
        is_linear: The finished columns along which the gradient changes in proportion to the step.
    """

    factor: Array
    pending: Array
    sizes: Array
    force: Array | None
    owners: Array | None
    squares: Array
    along_x: Array
    direction: Array
    corrections: Array
    detour: Array
    is_linear: Array
    line: Line
    corner: Corner

    @classmethod
    def blank(cls, point: Evaluation, has_rows: bool) -> Self:
        zeros = jnp.zeros_like(point.x)
        return cls(
            findings=Findings.none(point),
            factor=jnp.zeros((zeros.size, zeros.size), zeros.dtype),
            pending=jnp.zeros_like(zeros, bool),
            sizes=zeros,
            force=zeros if has_rows else None,
            owners=jnp.zeros_like(zeros, jnp.int32) if has_rows else None,
            squares=zeros,
            along_x=jnp.zeros_like(point.value),
            direction=zeros,
            corrections=jnp.int32(0),
            detour=zeros,
            is_linear=jnp.zeros_like(zeros, bool),
            line=Line.start(point.value),
            corner=Corner.blank(point.x),
        )

    def begin(self, site: Site, scales: Array) -> Self:
        return self.with_all_pending(site, probe_sizes(site, scales))

    def with_all_pending(self, site: Site, sizes: Array) -> Self:
        basis, _, force, owners = site.limits.free_subspace(site.point, sizes)
        return replace(
            self.blank(site.point, has_rows=False),
            factor=site.problem.eps**constants.PROBE_POWER * basis,
            pending=jnp.any(basis != 0, axis=0),
            sizes=sizes,
            force=force,
            owners=owners,
        )

    @property
    def is_complete(self) -> Array:
        return ~jnp.any(self.pending | (self.detour != 0))

    @property
    def diagonal(self) -> Array:
        return self.squares

    @property
    def curvature(self) -> Curvature:
        factor = jnp.where(self.is_complete, self.factor, 0)
        return Curvature(norm(factor), factor)

    def curvature_along_x(self, site: Site) -> Array:
        return self.along_x

    def may_be_in_valley(self, site: Site) -> Array:
        """A valley that a symmetry makes, as of rotation, is level, and the gradient is small."""
        point = site.limits.reduced(site.point)
        slopes = jnp.where(jnp.any(self.factor != 0, axis=1), jnp.abs(point.grad), 0)
        return dot(slopes, self.sizes) > constants.SIGNIFICANT_SHARE * jnp.abs(point.value)

    def rounding_across_rows(self, site: Site) -> Array:
        if self.force is None:
            return super().rounding_across_rows(site)
        return site.problem.eps * dot(jnp.abs(self.force), jnp.abs(site.point.x))

    def reduced(self, point: Evaluation) -> Evaluation:
        return point if self.force is None else replace(point, grad=point.grad + self.force)

    def aimed(self, site: Site) -> Self:
        """Choose a column's first side: uphill if there is room, so that the site stays best."""
        column = dot(self.factor, self._current.astype(self.factor.dtype))
        column = jnp.where(slope_along(self.reduced(site.point), column) < 0, -column, column)
        ahead, behind = (site.limits.room(site.point.x, way) for way in (column, -column))
        turns = ((ahead < 1) & (behind > ahead)) | ~self._can_move(site, column)
        column = jnp.where(turns & self._can_move(site, -column), -column, column)
        is_chosen = jnp.any(self.direction != 0)
        return replace(self, direction=jnp.where(is_chosen, self.direction, column))

    def next_step(self, site: Site) -> Array:
        return jnp.where(jnp.any(self.detour != 0), self.detour, self.line.length * self.direction)

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        problem, line, step = site.problem, self.line, trial.x - site.point.x
        change = trial.grad - site.point.grad
        change = jnp.where(jnp.isfinite(change) & trial.is_usable(problem), change, 0)
        probe = self._probe(site, trial, step, change)
        coupling = self._coupling(change)
        reading = line.read(probe, coupling.explained)

        # A probe may only show how to make the same measurement better.
        direction, is_corrected = self._corrected(probe, reading, coupling, step)
        noise = line.noise_shown(probe, problem.eps)
        is_noisy = noise > probe.noise
        again = replace(
            self,
            findings=replace(self.findings, noise=jnp.where(is_noisy, noise, self.findings.noise)),
            direction=direction,
            corrections=self.corrections + is_corrected.astype(jnp.int32),
            line=select(is_noisy, line.begun_again(), line.redirected()),
        )
        onward = self._concluding(site, probe, reading, coupling, step, change)
        model = select(is_corrected | is_noisy, again, onward)
        is_detour = jnp.any(self.detour != 0)
        is_lower = reading.is_lower
        if self.force is not None:  # Between dependent rows, the model may lose this way down.
            is_lower |= probe.rise < -probe.noise
        is_lower = jnp.where(is_detour, probe.rise < -probe.noise, is_lower & ~is_noisy)
        back = replace(self, detour=jnp.zeros_like(step))
        model = select(is_detour, back, model)
        return model._searching_corner(site, change), is_lower & probe.is_usable

    def predict(self, site: Site) -> Prediction:
        is_smooth = self.findings.defect != int(Cause.ROUGHNESS)
        return newton_step(
            site, self.factor, self.force, is_smooth, negligible_decrease(site, self)
        )

    def _searching_corner(self, site: Site, change: Array) -> Self:
        """Once all columns are finished, with the next probe of the `corner` as a detour."""

        def advance(old: tuple[Corner, Array]) -> tuple[Corner, Array]:
            cone = site.limits.free_subspace(site.point, self.sizes)
            return old[0].advance(cone, self.squares, change)

        is_due = (self.corner.rise > 0) & ~jnp.any(self.pending | (self.detour != 0))
        corner, detour = when(is_due, advance, (self.corner, self.detour))
        return replace(self, corner=corner, detour=detour)

    def _probe(self, site: Site, trial: Evaluation, step: Array, change: Array) -> Probe:
        problem, point, eps = site.problem, site.point, site.problem.eps
        curvature = dot(step, change)
        extent = jnp.maximum(jnp.abs(point.x), jnp.abs(trial.x))
        rise, slope = trial.value - point.value, slope_along(self.reduced(point), step)
        resisted = force_error(problem, self.force, step)
        noise = value_noise(site, self) + resisted
        # A probe bounds the Hessian's diagonal from below; a far one, only where it moves.
        is_local = largest(step / self.sizes) <= constants.FAR
        shown = jnp.where(
            jnp.where(is_local, jnp.any(self.factor != 0, axis=1), step != 0), change, 0
        )
        shown /= jnp.sqrt(jnp.abs(curvature) + jnp.abs(rise - slope) + noise)
        rounding = rounding_effect(problem, self.squares, extent) + jnp.sum(
            (eps * extent * shown) ** 2
        )
        further = misfit_noise(point.value, rounding)
        # A sum of squares may level off once it has doubled.
        aim = jnp.minimum(RISE_RANGE**2 * further, jnp.abs(point.value) / RISE_RANGE)
        aim += noise * eps**-constants.PROBE_POWER
        aim += constants.ROUNDING_RISE * rounding
        stiffness = dot(jnp.abs(step), jnp.sqrt(self.squares))
        slope_error = stiffness * (
            problem.gradient_eps * jnp.sqrt(jnp.abs(point.value)) + jnp.sqrt(rounding)
        )
        is_mixed = jnp.sum(self.direction != 0, dtype=jnp.int32) > 1
        near = jnp.where(self._is_radial(site), constants.NEAR_RADIAL, constants.NEAR)
        probe = Probe(
            length=first_of(
                (jnp.all(trial.x == point.x + self.next_step(site)), self.line.length),
                otherwise=largest(step / self.sizes) / largest(self.direction / self.sizes),
            ),
            room=site.limits.room(point.x, self.direction),
            extent=largest(step / self.sizes),
            is_usable=trial.is_usable(problem) & jnp.isfinite(aim + curvature),
            rise=rise,
            slope=slope,
            curvature=curvature,
            slope_error=NOISE_MARGIN * (slope_error + eps * jnp.abs(slope)) + resisted,
            noise=noise + further,
            aim=aim,
            near=near.astype(aim.dtype),
            # Further out, variables that make up for each other would respond by their rounding.
            horizon=jnp.where(
                is_mixed,
                (constants.FAST_GROWTH * problem.gradient_eps) ** -0.5,
                jnp.full_like(aim, constants.FARTHEST),
            ),
            overflows=(trial.value == jnp.inf) & ~jnp.all(jnp.isfinite(trial.grad)),
            is_curved=site.has_returned,
        )
        cancels = problem.quadratic is Quadratic.FORM
        return probe.with_error(eps * stiffness**2) if cancels else probe

    @property
    def _current(self) -> Array:
        return first_true(self.pending)

    @property
    def _leading(self) -> Array:
        """The variables that the direction moves most."""
        shares = jnp.abs(self.direction) / self.sizes
        return shares >= jnp.max(shares) / RISE_RANGE

    def _is_radial(self, site: Site) -> Array:
        """Whether the direction scales several variables alike, as no ratio of them would show."""
        vectors = jnp.stack([self.direction, site.point.x])
        way, x = jnp.where(self._leading[None], vectors / self.sizes[None], 0)
        is_along = jnp.abs(dot(way, x)) > constants.RADIAL_COSINE * norm(way) * norm(x)
        return is_along & (jnp.sum(self._leading, dtype=jnp.int32) > 1)

    def _can_move(self, site: Site, direction: Array) -> Array:
        """Whether the limits let the column's own variable go this way."""
        return site.limits.can_move(site.point.x, self._current, self.owners, direction)

    def _coupling(self, change: Array) -> _Coupling:
        products = dot(change, self.factor)
        earlier = jnp.where(self.is_linear & ~self.pending, products, 0)
        later = jnp.where(self.pending & ~self._current, products, 0)
        return _Coupling(dot(earlier, earlier), dot(self.factor, earlier), later)

    def _corrected(
        self, probe: Probe, reading: Reading, coupling: _Coupling, step: Array
    ) -> tuple[Array, Array]:
        """The direction, made conjugate again if earlier ones all but explain it, and whether."""
        line, explained, curvature = self.line, coupling.explained, probe.curvature
        # A limit would bend the probe in the same way again, unless the curvature is negative.
        is_bent = probe.room < line.length
        share = jnp.where(is_bent, 1 + constants.QUADRATIC_ERROR, constants.EXPLAINED_SHARE)
        is_stale = explained > share * curvature
        is_stale &= (explained > probe.least) | line.confirms(probe)
        is_stale &= probe.is_usable & line.is_quadratic(probe, curvature) & ~reading.is_lower
        is_stale &= self.corrections < constants.MOST_CORRECTIONS
        # Against negative curvature, the earlier directions move only as far as the probe itself.
        weight = jnp.minimum(jnp.sqrt(jnp.maximum(curvature, probe.aim) / explained), 1)
        conjugate = (step - weight * coupling.follower) / line.length
        return jnp.where(is_stale, conjugate, self.direction), is_stale

    def _detour(
        self, site: Site, probe: Probe, coupling: _Coupling, step: Array
    ) -> tuple[Array, Array]:
        """A step that falls if the probe met an inflection, or a saddle like x y.

        It goes the other way, with a little of the later column that is most coupled to the probe.
        Also returns whether any is coupled enough for that.
        """
        cross, wanted = largest(coupling.later), RISE_RANGE * (jnp.abs(probe.rise) + probe.aim)
        is_coupled = cross * constants.FAR > wanted * site.problem.eps**constants.PROBE_POWER
        partner = first_true(jnp.abs(coupling.later) == cross) & is_coupled
        mixed = step - dot(self.factor, jnp.where(partner, wanted / coupling.later, 0))
        return jnp.where(self._can_move(site, -step), -mixed, mixed), is_coupled

    def _concluding(
        self,
        site: Site,
        probe: Probe,
        reading: Reading,
        coupling: _Coupling,
        step: Array,
        change: Array,
    ) -> Self:
        """Resize the probe, turn to the other side, or finish the column."""
        line, eps, has_risen = self.line, site.problem.eps, reading.is_final
        is_level = line.is_level_to_the_end(probe, reading, eps)
        # Where only the slope shows, the least curvature that could hide makes the step long.
        is_slope = has_risen & (jnp.abs(probe.curvature) < probe.least)
        is_slope &= probe.slope > probe.aim
        turns = (has_risen | is_level) & ~is_slope & ~line.is_second_side
        turns &= self._can_move(site, -self.direction)
        ends = (reading.is_parabola | has_risen | is_level) & ~turns

        # Terms of a higher order only add to a curvature, so the least that is resolved stands.
        is_local = reading.is_faint & line.confirms(probe)
        is_local &= coupling.explained <= constants.EXPLAINED_SHARE * probe.curvature
        pivot = _pivot(probe, coupling, is_local, eps)
        is_less = has_risen | is_local | reading.is_parabola
        is_less &= pivot / probe.length**2 < line.least_curvature
        model = when(
            is_less | (reading.is_parabola & ~line.is_second_side),
            lambda old: old._with(site, probe, coupling, step, change, pivot, is_local),
            self,
        )
        least = jnp.where(is_less, pivot / probe.length**2, line.least_curvature)
        line = replace(line, least_curvature=least)
        turned = line.turned(probe, has_risen)
        never_rose = ends & is_level & (turned.risen == jnp.inf)
        is_flat = never_rose & (least == jnp.inf)
        is_edge = line.has_met_edge(probe, has_risen & ~is_slope, is_level)
        is_edge &= probe.room >= line.length  # A limit that bends the probe makes an edge too.
        is_edge |= ends & ~reading.is_parabola & turned.is_one_sided
        is_edge |= never_rose & turned.has_responded
        # Ratios are singular at the origin, and a rise near it says nothing of the site.
        is_edge &= ~self._is_radial(site)
        is_edge &= site.problem.quadratic is None  # Any edge of a quadratic is its rounding.
        is_kink = has_risen & ~is_slope & probe.shows_kink & line.was_kinked
        is_walled = is_flat & ~probe.is_usable & (turned.level < 1)
        is_idle = (is_edge | is_flat) & self._leading
        findings = model.findings.noting(is_kink, Cause.ROUGHNESS).noting(is_edge, Cause.PLATEAU)
        findings = findings.noting(is_walled, Cause.WALL)
        detour, is_coupled = self._detour(site, probe, coupling, step)
        is_odd = ~(reading.is_parabola | reading.is_faint | has_risen) & (line.probes == 0)
        is_odd &= probe.is_usable & ~line.is_second_side & self._can_move(site, -step)
        takes_detour = is_odd | (ends & ~reading.is_parabola & is_coupled)
        is_convex = reading.is_parabola & (probe.curvature - coupling.explained > probe.least)
        rise = (probe.aim + jnp.abs(probe.curvature)) / RISE_RANGE**2
        rise = jnp.where(ends & ~is_convex & probe.is_usable, rise, self.corner.rise)
        line = select(turns, turned, line.resized(probe, reading, eps))
        return replace(
            model,
            findings=replace(
                findings,
                no_effect=findings.no_effect | is_idle,
                is_singular=findings.is_singular
                | (has_risen & ~line.is_quadratic(probe, probe.curvature)),
            ),
            factor=jnp.where(is_flat & self._current[None], 0, model.factor),
            pending=self.pending & ~(ends & self._current),
            direction=first_of((ends, 0), (turns, -self.direction), otherwise=self.direction),
            detour=jnp.where(takes_detour, detour, 0),
            corrections=jnp.where(ends, 0, self.corrections),
            line=select(ends, Line.start(line.length), line),
            corner=replace(self.corner, rise=rise),
        )

    def _with(
        self,
        site: Site,
        probe: Probe,
        coupling: _Coupling,
        step: Array,
        change: Array,
        pivot: Array,
        is_local: Array,
    ) -> Self:
        """Give the column in hand unit curvature, and make the later ones conjugate to it."""
        current = self._current
        is_linear = probe.misfit <= constants.LINEAR_ERROR * pivot + probe.noise
        is_linear |= is_local | self.line.is_quadratic(probe, pivot)
        weights = jnp.where(
            current, 1 / jnp.sqrt(pivot), jnp.where(is_linear, -coupling.later / pivot, 0)
        )
        column = step - coupling.follower
        response = change / jnp.sqrt(jnp.maximum(pivot, probe.curvature))
        is_moved = jnp.where(is_linear, jnp.any(self.factor != 0, axis=1), step != 0)
        response = jnp.where(is_moved, response, 0)
        return replace(
            self,
            findings=replace(self.findings, reach=jnp.minimum(self.findings.reach, pivot / 2)),
            factor=jnp.where(current[None], 0, self.factor) + jnp.outer(column, weights),
            is_linear=jnp.where(current, is_linear, self.is_linear),
            squares=self.squares + response**2,
            along_x=self.along_x + dot(response, site.point.x) ** 2,
        )


def _pivot(probe: Probe, coupling: _Coupling, is_local: Array, eps: float) -> Array:
    """The curvature that the earlier columns do not explain, or a positive stand-in for it."""
    pivot = jnp.abs(probe.curvature - coupling.explained)
    # On a bare slope, the Newton step becomes many times the probe.
    bare = jnp.maximum(probe.least, jnp.abs(probe.slope) / constants.FAST_GROWTH)
    pivot = jnp.where(is_local | (pivot > probe.least), pivot, bare)
    return jnp.maximum(pivot, eps * coupling.explained)


def irregular(like: Array) -> Array:
    """Numbers within ±½, by the golden ratio, so that no two nearby ones are alike."""
    return jnp.asarray(np.arange(1, like.size + 1) * (5**0.5 - 1) / 2 % 1 - 0.5, like.dtype)


def probe_sizes(site: Site, scales: Array) -> Array:
    """A variable near zero is probed on the scale that the value and the others set for it."""
    x = site.point.x
    level = jnp.maximum(scaled_size(x, scales), 2 * jnp.sqrt(jnp.abs(site.point.value)))
    sizes = jnp.maximum(jnp.abs(x), jnp.fmin(scales * level, site.typical))
    # A value of zero sets no scale, and may be the rounding of larger terms.
    is_scaled = (sizes > 0) & (site.point.value != 0)
    return jnp.where(is_scaled, sizes, jnp.maximum(jnp.abs(x), site.typical))
