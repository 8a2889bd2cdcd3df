"""The whole Hessian in the free subspace, from differences of the gradient.

A quasi-Newton matrix knows only the directions that the iterates have explored, so the step that it
predicts can be short far from any minimum. Here every direction is probed, after it has been made
conjugate to the earlier ones. That keeps an ill-conditioned Hessian accurate, and exposes negative
curvature that no single axis shows.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, first_true, record, select, when
from jaxbound._core.status import Cause
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction, scaled_size, slope_along
from jaxbound._verify import constants
from jaxbound._verify.constants import RISE_RANGE
from jaxbound._verify.criterion import is_below_spacing, misfit_noise, rounding_effect, value_noise
from jaxbound._verify.line import Line, Probe
from jaxbound._verify.model import Findings, Model, Site


@record
class DenseModel(Model):
    """When it is complete, `factor` is Z, with Z Zᵀ the inverse Hessian.

    Attributes:
        factor: A `pending` column holds its first probe. That of a flat direction is zero.
        sizes: The variables' magnitudes, of which a first probe moves a small share.
        force: Aᵀλ for the active rows, if there are rows.
        squares: The Hessian's diagonal, as far as the finished columns show it.
        along_x: Likewise, xᵀH x.
        direction: The first probe of the column in hand, or zero until it has been chosen.
        corrections: How often that has been aimed again.
    """

    factor: Array
    pending: Array
    sizes: Array
    force: Array | None
    squares: Array
    along_x: Array
    direction: Array
    corrections: Array
    line: Line

    @classmethod
    def blank(cls, point: Evaluation, has_rows: bool) -> Self:
        zeros = jnp.zeros_like(point.x)
        return cls(
            findings=Findings.none(point),
            factor=jnp.zeros((zeros.size, zeros.size), zeros.dtype),
            pending=jnp.zeros_like(zeros, bool),
            sizes=zeros,
            force=zeros if has_rows else None,
            squares=zeros,
            along_x=jnp.zeros_like(point.value),
            direction=zeros,
            corrections=jnp.int32(0),
            line=Line.start(point.value),
        )

    def begin(self, site: Site, scales: Array) -> Self:
        return self.with_all_pending(site, probe_sizes(site, scales))

    def with_all_pending(self, site: Site, sizes: Array) -> Self:
        basis, force = site.limits.free_subspace(site.point, sizes)
        return replace(
            self.blank(site.point, has_rows=False),
            factor=site.problem.eps**constants.PROBE_POWER * basis,
            pending=jnp.any(basis != 0, axis=0),
            sizes=sizes,
            force=force,
        )

    @property
    def is_complete(self) -> Array:
        return ~jnp.any(self.pending)

    @property
    def diagonal(self) -> Array:
        return self.squares

    @property
    def curvature(self) -> Curvature:
        factor = jnp.where(self.is_complete, self.factor, 0)
        return Curvature(norm(factor), factor)

    def curvature_along_x(self, site: Site) -> Array:
        return self.along_x

    def reduced(self, point: Evaluation) -> Evaluation:
        return point if self.force is None else replace(point, grad=point.grad + self.force)

    def aimed(self, site: Site) -> Self:
        """Choose a new column's first side: uphill if there is room, so that the site stays best."""
        column = dot(self.factor, first_true(self.pending).astype(self.factor.dtype))
        column = jnp.where(slope_along(self.reduced(site.point), column) < 0, -column, column)
        ahead, behind = (site.limits.room(site.point.x, way) for way in (column, -column))
        column = jnp.where((ahead < 1) & (behind > ahead), -column, column)
        return replace(
            self, direction=jnp.where(jnp.any(self.direction != 0), self.direction, column)
        )

    def next_step(self, site: Site) -> Array:
        return self.line.length * self.direction

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        problem, line, step = site.problem, self.line, trial.x - site.point.x
        change = trial.grad - site.point.grad
        change = jnp.where(jnp.isfinite(change) & trial.is_usable(problem), change, 0)
        probe = self._probe(site, trial, step, change)
        reading = line.read(probe)

        # Zᵀy is the probe's coupling with each column. The finished ones explain part of s·y.
        coupling, current = dot(change, self.factor), first_true(self.pending)
        earlier = jnp.where(self.pending, 0, coupling)
        later = jnp.where(self.pending & ~current, coupling, 0)
        explained, least = dot(earlier, earlier), probe.aim / RISE_RANGE
        pivot, follower = probe.curvature - explained, dot(self.factor, earlier)

        is_lower = reading.is_lower
        is_stale = (explained > constants.EXPLAINED_SHARE * probe.curvature) & (explained > least)
        is_bent = site.limits.room(site.point.x, self.direction) < line.length
        # A limit may have stopped all of the probe that was new.
        is_blocked = is_stale & is_bent & (pivot >= -least) & ~is_lower
        may_correct = (self.corrections < constants.MOST_CORRECTIONS) & ~is_blocked & ~is_lower
        corrects = may_correct & is_stale
        # A direction with no curvature of its own, but coupled to another, makes a saddle like x y.
        is_coupled = largest(later) > RISE_RANGE * jnp.maximum(jnp.abs(probe.curvature), least)
        mixes = may_correct & is_coupled & ~is_stale & ~reading.is_parabola & (line.probes == 0)
        mixes &= ~line.is_second_side
        noise = self._noise_shown(problem, probe)
        is_noisy = (noise > probe.noise) & ~line.is_spent
        stands = ~(corrects | mixes | is_noisy | is_blocked)

        is_parabola, has_risen = stands & reading.is_parabola, stands & reading.is_final
        is_level = is_blocked | (stands & line.is_level_to_the_end(probe, reading, problem.eps))
        # Where only the slope shows, the least curvature that could hide makes the step long.
        is_slope = has_risen & (jnp.abs(probe.curvature) < least) & (probe.slope > probe.aim / 2)
        turned = line.turned(probe, has_risen)
        has_other_side = is_bent | (site.limits.room(site.point.x, -self.direction) > 0)
        turns = (has_risen | is_level) & ~is_slope & ~line.is_second_side & has_other_side
        ends = (is_parabola | has_risen | is_level) & ~turns

        model = when(
            is_parabola | (has_risen & (line.risen == jnp.inf)),
            lambda model: model._with_column(
                site, step - follower, change, later, jnp.maximum(jnp.abs(pivot), least)
            ),
            self,
        )
        is_flat = ends & ~is_parabola & (turned.risen == jnp.inf)
        findings = self._examined(
            model.findings, probe, turned, has_risen & ~is_slope, is_level, ends
        )
        findings = replace(
            findings,
            noise=jnp.where(is_noisy, noise, findings.noise),
            reach=jnp.where(
                is_parabola | has_risen,
                jnp.minimum(findings.reach, jnp.maximum(jnp.abs(pivot), least) / 2),
                findings.reach,
            ),
        )

        # Against negative curvature, the earlier directions move only as far as the probe itself.
        share = jnp.minimum(jnp.sqrt(jnp.maximum(probe.curvature, probe.aim) / explained), 1)
        partner = jnp.where(first_true(jnp.abs(later) == largest(later)), jnp.sign(later), 0)
        direction = first_of(
            (ends, 0),
            (turns, -self.direction),
            (corrects, (step - share * follower) / line.length),
            (mixes, self.direction - dot(self.factor, partner)),
            otherwise=self.direction,
        )
        fresh = Line.start(line.length)
        line = select(stands, line.resized(probe, reading, problem.eps), line)
        line = select(is_noisy, replace(fresh, probes=line.probes + 1), line)
        model = replace(
            model,
            findings=findings,
            factor=jnp.where(is_flat & current[None], 0, model.factor),
            pending=self.pending & ~(ends & current),
            direction=direction,
            corrections=jnp.where(ends, 0, self.corrections + (corrects | mixes).astype(jnp.int32)),
            line=select(ends, fresh, select(turns, turned, line)),
        )
        return model, is_lower & ~is_noisy

    def predict(self, site: Site) -> Prediction:
        problem, x = site.problem, site.point.x
        grad = self.reduced(site.point).grad
        grad = jnp.where(jnp.isfinite(grad), grad, 0)
        is_smooth = self.findings.defect != int(Cause.ROUGHNESS)

        def newton(factor: Array) -> tuple[Array, Array, Array]:
            """Also returns the normal of the next limit to keep to, if any."""
            weights = dot(grad, factor)
            step = -dot(factor, weights)
            is_still = is_below_spacing(problem, x, step) & is_smooth
            normal = site.limits.blocking_normal(x, step)
            rounded = first_true(is_still & (step != 0)).astype(x.dtype)
            normal = jnp.where(jnp.any(normal != 0), normal, rounded)
            return select(
                jnp.all(is_still), (0 * step, 0 * weights, 0 * normal), (step, weights, normal)
            )

        def hold(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, factor, _, _, normal = carry
            factor = _restricted(problem, factor, normal)
            return count + 1, factor, *newton(factor)

        # The first pass holds nothing, so a single copy of `newton` serves.
        zeros = jnp.zeros_like(x)
        _, _, step, weights, _ = lax.while_loop(
            lambda carry: (carry[0] == 0) | (jnp.any(carry[4] != 0) & (carry[0] <= x.size)),
            hold,
            (jnp.int32(0), self.factor, zeros, zeros, zeros),
        )
        return Prediction(step, dot(weights, weights) / 2, norm(self.factor))

    def _probe(self, site: Site, trial: Evaluation, step: Array, change: Array) -> Probe:
        problem, point, eps = site.problem, site.point, site.problem.eps
        curvature = dot(step, change)
        extent = jnp.maximum(jnp.abs(point.x), jnp.abs(trial.x))
        own = jnp.abs(curvature) * jnp.minimum(eps / largest(ratio(step, extent)), 1) ** 2
        rounding = rounding_effect(problem, self.squares, extent) + own
        noise = value_noise(problem, point, self.findings.noise)
        further = misfit_noise(point.value, rounding)
        aim = noise * eps**-constants.PROBE_POWER + RISE_RANGE * further
        aim += constants.ROUNDING_RISE * rounding + float(jnp.finfo(aim.dtype).tiny) / eps**2
        stiffness = dot(jnp.abs(step), jnp.sqrt(self.squares))
        slope_error = stiffness * (eps * jnp.sqrt(jnp.abs(point.value)) + jnp.sqrt(rounding))
        far_slope = slope_along(self.reduced(trial), step)
        return Probe(
            length=first_of(
                (jnp.all(trial.x == point.x + self.next_step(site)), self.line.length),
                otherwise=largest(step / self.sizes) / largest(self.direction / self.sizes),
            ),
            is_usable=trial.is_usable(problem) & jnp.isfinite(aim + curvature),
            rise=trial.value - point.value,
            slope=slope_along(self.reduced(point), step),
            curvature=curvature,
            is_level=jnp.abs(far_slope) <= NOISE_MARGIN * slope_error,
            noise=noise + further,
            aim=aim,
        )

    def _noise_shown(self, problem: Problem, probe: Probe) -> Array:
        """Over a very short probe, a change that no convex function could make is noise."""
        is_short = self.line.length * problem.eps**constants.PROBE_POWER <= problem.eps**0.5
        excess = probe.misfit - jnp.abs(probe.curvature) - jnp.abs(probe.slope)
        return jnp.where(probe.is_usable & is_short & (self.line.short == 0), excess, 0)

    def _with_column(
        self, site: Site, column: Array, change: Array, later: Array, pivot: Array
    ) -> Self:
        """Give the column in hand unit curvature, and make the later ones conjugate to it."""
        current, root = first_true(self.pending), jnp.sqrt(pivot)
        weights = jnp.where(current, 1 / root, -later / pivot)
        response = jnp.where(jnp.any(self.factor != 0, axis=1), change / root, 0)
        return replace(
            self,
            factor=jnp.where(current[None], 0, self.factor) + jnp.outer(column, weights),
            squares=self.squares + response**2,
            along_x=self.along_x + dot(response, site.point.x) ** 2,
        )

    def _examined(
        self,
        findings: Findings,
        probe: Probe,
        turned: Line,
        has_risen: Array,
        is_level: Array,
        ends: Array,
    ) -> Findings:
        """Note the defect that the end of a side has shown, if any."""
        is_edge = has_risen & ((probe.order > constants.EDGE_ORDER) | self.line.is_spent)
        is_edge |= is_level & self.line.is_spent & (self.line.long < jnp.inf)
        is_edge |= ends & (has_risen | is_level) & (turned.level > RISE_RANGE**2 * turned.risen)
        is_kink = has_risen & (probe.order < constants.KINK_ORDER)
        is_walled = ends & ~probe.is_usable & (turned.risen == jnp.inf) & (turned.level < 1)
        shares = jnp.abs(self.direction) / self.sizes
        is_idle = is_edge | (ends & is_level & (turned.risen == jnp.inf))
        no_effect = findings.no_effect | (is_idle & (shares >= jnp.max(shares) / RISE_RANGE))
        findings = findings.noting(is_kink, Cause.ROUGHNESS).noting(is_edge, Cause.PLATEAU)
        return replace(findings.noting(is_walled, Cause.WALL), no_effect=no_effect)


def probe_sizes(site: Site, scales: Array) -> Array:
    """A variable near zero is probed on the scale that the value and the others set for it."""
    x = site.point.x
    level = jnp.maximum(scaled_size(x, scales), 2 * jnp.sqrt(jnp.abs(site.point.value)))
    sizes = jnp.maximum(jnp.abs(x), jnp.fmin(scales * level, site.typical))
    return jnp.where(sizes > 0, sizes, site.typical)


def _restricted(problem: Problem, factor: Array, normal: Array) -> Array:
    """Z for the steps that are orthogonal to `normal`."""
    row = dot(normal, factor)
    unit = ratio(row, norm(row))
    restricted = factor - jnp.outer(dot(factor, unit), unit)
    # Exact zeros keep a variable still once it is held.
    is_held = norm(restricted) <= NOISE_MARGIN**2 * problem.eps * norm(factor)
    return jnp.where(is_held[:, None], 0, restricted)
