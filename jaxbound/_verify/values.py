"""The gradient and the whole Hessian in the free subspace, from values alone.

A probe s is three samples. Those at ±s/2 give its slope and curvature, and the one at s tests that
parabola. One more sample for each earlier direction gives the couplings. The probe is then read,
resized and made conjugate as if a gradient had measured it.
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature
from jaxbound._core.records import first_of, first_true, record, select, when
from jaxbound._core.status import Cause
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.stopping import NOISE_MARGIN
from jaxbound._verify import constants
from jaxbound._verify.constants import RISE_RANGE
from jaxbound._verify.criterion import misfit_noise, rounding_effect, value_noise
from jaxbound._verify.dense import DenseModel, probe_sizes
from jaxbound._verify.line import Line, Probe, Reading
from jaxbound._verify.model import Findings, Site
from jaxbound._verify.samples import Columns, Sample, Samples


@record
class ValuesModel(DenseModel):
    """A flat direction keeps a column, of the least curvature, so that later ones can pair with it.

    Long probes bias the slopes, and a step leaves them behind. So the model can be renewed: its own
    conjugate directions are probed again, as briefly as the noise allows, and need no couplings.

    Attributes:
        known: In a renewal, the curvature of each first probe, or zero if it must be measured anew.
        confirmed: The curvature of the longest probe that has found a parabola along it.
        is_conjugate: Whether the `known` directions are still taken to be so.
    """

    samples: Samples
    columns: Columns
    known: Array
    confirmed: Array
    is_renewed: Array
    is_conjugate: Array

    @classmethod
    def blank(cls, point: Evaluation, has_rows: bool) -> Self:
        return cls(
            **vars(DenseModel.blank(point, has_rows)),
            samples=Samples.blank(point.x),
            columns=Columns.blank(point.x),
            known=jnp.zeros_like(point.x),
            confirmed=jnp.zeros_like(point.x),
            is_renewed=jnp.bool_(False),
            is_conjugate=jnp.bool_(False),
        )

    def begin(self, site: Site, scales: Array) -> Self:
        return self.with_all_pending(_without_gradient(site), probe_sizes(site, scales))

    @property
    def curvature(self) -> Curvature:
        factor = jnp.where((self.pending | self.columns.is_flat)[None], 0, self.factor)
        return Curvature(norm(factor), factor, self.columns.root)

    def with_gradient(self, site: Site, point: Evaluation) -> Evaluation:
        columns, step = self.columns, point.x - site.point.x
        here = dot(columns.slopes, columns.inverse) + columns.resisted
        change = dot(dot(columns.inverse, step), columns.inverse)
        rise = point.value - site.point.value
        # Along the step, the slope is that of a parabola through the value, so only values decide.
        error = rise - dot(step, here + change / 2)
        scaled = ratio(step, self.sizes)
        normal = ratio(ratio(scaled, largest(scaled)), self.sizes)
        normal = ratio(normal, dot(normal, step))
        # On a way down that the model lacks, only the chord is known.
        grad = jnp.where(self.is_complete, here + change + 2 * error * normal, rise * normal)
        return replace(point, grad=jnp.where(jnp.isfinite(grad), grad, 0))

    def resolution(self, site: Site) -> Array:
        return jnp.where(self.is_renewed, self._blank_probe(site).least, 0)

    def may_be_in_valley(self, site: Site) -> Array:
        return jnp.bool_(True)  # Its slopes come from the same probes that left the valley.

    def is_unsure_of(self, site: Site, decrease: Array) -> Array:
        return decrease <= jnp.where(self.is_renewed, self.resolution(site), self.findings.reach)

    def second_opinion(self, site: Site) -> tuple[Self, Array]:
        is_due = ~self.is_renewed & jnp.any(self.factor != 0)
        return when(is_due, lambda old: old.after_step(site), self), is_due

    def after_step(self, site: Site) -> Self:
        fresh = self.with_all_pending(_without_gradient(site), self.sizes)
        lengths = jnp.max(jnp.abs(self.factor) / self.sizes[:, None], axis=0)
        shares = site.problem.eps**constants.PROBE_POWER / lengths
        probes = jnp.where(lengths[None] > 0, self.factor * shares[None], 0)
        room = jax.vmap(lambda step: jnp.maximum(*_rooms(site, step)), 1)(probes)
        is_known = (lengths > 0) & ~self.columns.is_flat & (room >= 1)
        return replace(
            fresh,
            findings=replace(fresh.findings, noise=self.findings.noise, reach=self.findings.reach),
            factor=jnp.where(is_known[None], probes, fresh.factor),
            squares=self.squares,
            known=jnp.where(is_known, shares**2, 0),
            confirmed=jnp.where(is_known, self.confirmed, 0),
            is_renewed=jnp.bool_(True),
            is_conjugate=jnp.bool_(True),
        )

    def aimed(self, site: Site) -> Self:
        return when(self.samples.at(Sample.END), lambda old: old._with_step(site), self)

    def next_step(self, site: Site) -> Array:
        samples = self.samples
        index = jnp.arange(3, dtype=jnp.int32)
        lowest = first_true(samples.rises == jnp.min(samples.rises))
        chosen = jnp.where(samples.at(Sample.LOWEST), lowest, index == samples.stage)
        along = jnp.sum(jnp.where(chosen, samples.fractions, 0)) * samples.step
        pair = samples.step / 2 + _column(self.columns.middles, first_true(samples.due))
        return jnp.where(samples.at(Sample.PAIR), pair, along)

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        old, rise = self.samples, trial.value - site.point.value
        is_usable = jnp.isfinite(rise)
        samples = self._sampled(jnp.where(is_usable, rise, 0))
        probe, is_brief = self._probe_from(site, samples, is_usable)
        has_three = is_usable & old.at(Sample.THIRD)
        noise = jnp.where(has_three, replace(self, samples=samples)._noise_shown(site, probe), 0)
        is_noisy = noise > 2 * self.findings.noise

        # A renewal that finds another curvature cannot trust the old couplings.
        expected = self._known * probe.length**2
        is_changed = has_three & ~is_noisy & (expected > 0)
        is_changed &= jnp.abs(probe.curvature - expected) > constants.AGREEMENT * expected
        samples = replace(samples, due=samples.due | (is_changed & self._is_finished))
        # The probes of a flat direction have stepped over whatever its pair has met.
        has_met = old.at(Sample.PAIR) & jnp.any(first_true(old.due) & self.columns.is_flat)
        has_met &= rise > RISE_RANGE * (abs(old.rises[0]) + probe.aim)
        has_met &= rise > constants.SIGNIFICANT_SHARE * abs(site.point.value)
        model = replace(
            self,
            findings=self.findings.noting(has_met, Cause.PLATEAU),
            samples=samples,
            is_conjugate=self.is_conjugate & ~is_changed,
        )

        # Three samples show a way down, a variable to hold, or a curvature that needs couplings.
        reading = self.line.read(probe, samples.explained)
        is_read = (has_three | (is_usable & old.at(Sample.PAIR))) & ~is_noisy
        falls = is_read & ~reading.is_parabola & (jnp.min(samples.rises) < -probe.noise)
        grows = falls & self._is_bare_slope(probe)
        is_held = is_read & ~falls & self._is_resisted(site, probe, reading)
        pairs = is_read & ~falls & ~is_held & self._needs_couplings(reading) & jnp.any(samples.due)
        is_lower = (falls & ~grows & has_three) | old.at(Sample.LOWEST)

        # After a failure, the third sample changes sides, or else the probe begins again.
        stays_ahead = ~is_usable & old.at(Sample.THIRD) & (old.third < 0)
        retries = ~is_usable & ~stays_ahead & (old.failures < constants.MOST_RETRIES)
        is_done = is_brief | ~(is_usable | stays_ahead | retries) | (is_read & ~falls & ~pairs)

        stage = first_of(
            (stays_ahead, old.stage),
            (falls & ~grows, jnp.int32(Sample.LOWEST)),
            (pairs, jnp.int32(Sample.PAIR)),
            (is_usable & ~is_done & (old.stage < int(Sample.THIRD)), old.stage + 1),
            otherwise=jnp.int32(Sample.END),
        )
        samples = replace(
            samples,
            stage=stage,
            third=jnp.where(stays_ahead, 0.25, old.third),
            failures=jnp.where(is_done, 0, old.failures + retries.astype(jnp.int32)),
        )
        model = when(is_done, lambda old: old._after_probe(site, probe, reading, is_held), model)
        level = probe._replace(slope=jnp.zeros_like(rise))
        longer = self.line.resized(level, reading._replace(is_faint=grows), site.problem.eps)
        model = replace(model, samples=samples, line=select(grows, longer, model.line))
        model = when(is_noisy, lambda old: old._with_noise(site, noise), model)
        return model, is_lower & is_usable & (rise < -probe.noise)

    def _probe_from(self, site: Site, samples: Samples, is_usable: Array) -> tuple[Probe, Array]:
        """Also returns whether the first sample alone shows it to be too short."""
        rise, zero = samples.rises[0], jnp.zeros_like(samples.length)
        blank = self._probe_of(site, samples.step, zero)
        is_brief = samples.at(Sample.END) & is_usable & ~self._is_first_probe & ~self.line.is_spent
        is_brief &= (rise >= -blank.noise) & (rise < blank.least / 2)
        slope, curvature = select(is_brief, (zero, 2 * rise), samples.parabola)
        probe = self._probe_of(site, samples.step, curvature)
        # `Line` trusts the slopes over a rise of exactly zero, but these come from values too.
        rise = jnp.where(rise == 0, jnp.finfo(rise.dtype).tiny, rise)
        is_usable &= probe.is_usable
        return probe._replace(is_usable=is_usable, rise=rise, slope=slope), is_brief

    def _is_bare_slope(self, probe: Probe) -> Array:
        """Whether a longer probe could show the curvature, which the next run will need."""
        line = self.line
        is_straight = line.is_quadratic(probe, probe.curvature) & (probe.curvature > -probe.least)
        may_grow = (probe.length == line.length) & (line.long == jnp.inf) & ~line.is_spent
        return is_straight & may_grow & (probe.extent < constants.NEAR / RISE_RANGE)

    def _needs_couplings(self, reading: Reading) -> Array:
        is_measured = reading.is_parabola | (reading.is_final & (self.line.risen == jnp.inf))
        # Two flat directions can still make a saddle, like x y.
        may_be_saddle = (self._is_first_probe & jnp.any(self.columns.is_flat)) | self.line.is_spent
        return is_measured | (reading.is_faint & may_be_saddle)

    @property
    def _is_first_probe(self) -> Array:
        return (self.line.probes == 0) & ~self.line.is_second_side

    @property
    def _is_finished(self) -> Array:
        return ~self.pending & jnp.any(self.factor != 0, axis=0)

    @property
    def _known(self) -> Array:
        return jnp.sum(jnp.where(self._current, self.known, 0))

    def _with_step(self, site: Site) -> Self:
        """Choose a probe's step. It is shortened rather than bent, to keep the samples in line."""
        x, line = site.point.x, self.line
        is_new = jnp.all(self.direction == 0)
        direction = jnp.where(is_new, _column(self.factor, self._current), self.direction)
        guess = jnp.where(self._known > 0, self._known, dot(self.squares, direction**2))
        is_short = self.is_renewed & self._is_first_probe & (self.corrections == 0) & (guess > 0)
        length = jnp.where(is_short, jnp.sqrt(self._blank_probe(site).aim / guess), line.length)

        ahead, behind = _rooms(site, direction)
        turns = self._is_first_probe & (ahead < length) & (behind > ahead)
        direction = jnp.where(turns, -direction, direction)
        ahead, behind = select(turns, (behind, ahead), (ahead, behind))
        # A failure may be that of one point alone.
        taken = jnp.minimum(length, ahead) * (1 - self.samples.failures.astype(x.dtype) / 16)
        # Every sample is a whole number of quarters from x, so none is rounded.
        quarter = taken / 4 * direction
        # The column's own variable must move, or the probe would repeat earlier ones.
        spacing = jnp.where(self._current, site.problem.eps * jnp.abs(x), 0)
        quarter = (x + jnp.sign(quarter) * jnp.maximum(jnp.abs(quarter), spacing)) - x
        samples = replace(
            Samples.blank(x),
            step=4 * quarter,
            length=taken,
            third=jnp.where(behind >= taken / 2, -0.5, 0.25).astype(x.dtype),
            due=self._is_finished & ~((self.known > 0) & (self._known > 0) & self.is_conjugate),
            failures=self.samples.failures,
        )
        return replace(
            self, direction=direction, line=replace(line, length=length), samples=samples
        )

    def _sampled(self, rise: Array) -> Samples:
        samples, columns = self.samples, self.columns
        partner = first_true(samples.due) & samples.at(Sample.PAIR)
        product = 2 * (rise - samples.rises[1] - jnp.sum(jnp.where(partner, columns.rises, 0)))
        # That is sᵀH p for the partner's step p, which leans on the columns before it.
        parts = dot(columns.inverse, _column(columns.middles, partner))
        coupling = (product - dot(samples.couplings, parts)) / parts
        return replace(
            samples,
            rises=jnp.where(jnp.arange(3, dtype=jnp.int32) == samples.stage, rise, samples.rises),
            couplings=jnp.where(partner, coupling, samples.couplings),
            due=samples.due & ~partner,
        )

    def _blank_probe(self, site: Site) -> Probe:
        """The noise and the aim at the site itself."""
        zeros = jnp.zeros_like(site.point.x)
        return self._probe_of(site, zeros, jnp.zeros_like(site.point.value))

    def _probe_of(self, site: Site, step: Array, curvature: Array) -> Probe:
        """Long probes bias the slopes, so the aim allows only for noise that has been seen."""
        problem, point = site.problem, site.point
        rounding = self._rounding(site, step, curvature)
        certain = value_noise(site, replace(self, findings=Findings.none(point)))
        measured = NOISE_MARGIN * self.findings.noise
        aim = certain * problem.eps**-constants.PROBE_POWER
        # The curvature comes from steps of half the length.
        aim += 4 * (RISE_RANGE * measured + constants.ROUNDING_RISE * rounding)
        noise, zero = certain + measured + NOISE_MARGIN * rounding, jnp.zeros_like(point.value)
        return Probe(
            length=self.samples.length,
            room=zero + jnp.inf,  # It never bends.
            extent=largest(ratio(step, self.sizes)),
            is_usable=jnp.isfinite(aim + curvature),
            rise=zero,
            slope=zero,
            curvature=curvature,
            slope_error=2 * noise,
            noise=noise,
            aim=aim,
        )

    def _rounding(self, site: Site, step: Array, curvature: Array) -> Array:
        x, eps = site.point.x, site.problem.eps
        extent = jnp.maximum(jnp.abs(x), jnp.abs(x + step))
        own = jnp.abs(curvature) * jnp.minimum(eps / largest(ratio(step, extent)), 1) ** 2
        return rounding_effect(site.problem, self.squares, extent) + own

    def _possible_noise(self, site: Site, probe: Probe) -> Array:
        """That of a sum of squares, whose terms carry the rounding of x."""
        rounding = self._rounding(site, self.samples.step, probe.curvature)
        return probe.noise + misfit_noise(site.point.value, rounding)

    def _noise_shown(self, site: Site, probe: Probe) -> Array:
        """How far the samples are off a parabola, where the objective's shape cannot be why."""
        eps, value, rises = site.problem.eps, site.point.value, self.samples.rises
        # A parabola stays one when the probe is shorter.
        expected = self._known * probe.length**2
        confirmed = jnp.sum(jnp.where(self._current, self.confirmed, 0))
        is_within = (
            self._is_first_probe & (self.corrections == 0) & (RISE_RANGE * expected < confirmed)
        )
        is_quadratic = self.line.is_quadratic(probe, probe.curvature)
        is_within &= ~is_quadratic | (probe.curvature <= 0)
        error = jnp.abs(probe.curvature - expected)
        by_parabola = jnp.where(is_within & (error > constants.AGREEMENT * expected), error / 4, 0)

        possible = self._possible_noise(site, probe)
        is_rounding = (probe.misfit <= possible - NOISE_MARGIN * self.findings.noise) & (
            probe.rise <= RISE_RANGE * probe.aim
        )
        by_rounding = jnp.where(is_rounding & ~is_quadratic, probe.misfit / 2, 0)

        # No convex function bends both ways.
        inner, outer = probe.curvature / 4, rises[0] - 2 * rises[1]
        wiggle = jnp.where(inner * outer < 0, jnp.minimum(jnp.abs(inner), jnp.abs(outer)), 0)
        is_short = probe.extent <= eps**constants.NOISE_POWER
        counts = ((wiggle <= eps**0.5 * jnp.abs(value)) | is_short) & (wiggle > probe.noise)
        by_wiggle = jnp.where(counts & (self.line.short == 0), wiggle, 0)
        noise = jnp.maximum(by_parabola, jnp.maximum(by_rounding, by_wiggle))
        return jnp.where(self.line.is_spent, 0, noise)

    def _is_resisted(self, site: Site, probe: Probe, reading: Reading) -> Array:
        """Whether the probe leaves a bound along an axis, and the slope makes most of its rise."""
        step = self.samples.step
        is_axis = jnp.all((step != 0) == self._current)
        is_at_bound = probe.slope * site.limits.room(site.point.x, -step) <= probe.noise
        is_steep = probe.slope > jnp.maximum(probe.rise, probe.least) / 2
        is_clear = reading.is_final | self.line.is_quadratic(probe, probe.curvature)
        return is_clear & is_axis & is_at_bound & is_steep

    def _after_probe(self, site: Site, probe: Probe, reading: Reading, is_held: Array) -> Self:
        """Hold the variable, make the direction conjugate, or let the line go on."""
        direction, corrects = self._conjugate(site, probe)
        corrected = replace(
            self,
            direction=direction,
            corrections=self.corrections + 1,
            line=replace(Line.start(probe.rise), length=self.line.length),
        )
        resisted = jnp.where(self._current, probe.slope / self.samples.step, self.columns.resisted)
        held = replace(
            self,
            factor=jnp.where(self._current[None], 0, self.factor),
            columns=replace(self.columns, resisted=resisted),
        )._with_next_column()
        onward = self._along_line(site, probe, reading)
        return select(is_held, held, select(corrects, corrected, onward))

    def _along_line(self, site: Site, probe: Probe, reading: Reading) -> Self:
        """Resize the probe, turn to the other side, or finish the column."""
        line, eps, has_risen = self.line, site.problem.eps, reading.is_final
        is_level = line.is_level_to_the_end(probe, reading, eps)
        turned = line.turned(probe, has_risen)
        turns = (has_risen | is_level) & ~line.is_second_side
        turns &= site.limits.room(site.point.x, -self.direction) > 0
        ends = (reading.is_parabola | has_risen | is_level) & ~turns
        is_flat = ends & is_level & (turned.risen == jnp.inf)

        # Without a parabola, this side is taken for a power of the length.
        is_power, order = has_risen & ~line.is_quadratic(probe, probe.curvature), self.samples.order
        # So near zero, rounding x changes the shape of the value along the line.
        rounding = constants.ROUNDING_SLACK * self._rounding(site, self.samples.step, probe.rise)
        is_clear = jnp.abs(site.point.value) > rounding
        is_straight = jnp.abs(order - 1) < constants.QUADRATIC_ERROR
        is_kink = is_power & (is_straight | (is_clear & (order < constants.KINK_ORDER)))
        is_edge = line.has_met_edge(probe, is_power, is_level)
        is_edge |= is_power & (order > constants.EDGE_ORDER)
        is_edge = is_clear & (is_edge | (ends & ~reading.is_parabola & turned.is_one_sided))
        is_edge &= ~self._is_radial(site)
        is_walled = is_flat & ~probe.is_usable & (turned.level < 1)
        findings = self.findings.noting(is_kink, Cause.ROUGHNESS).noting(is_edge, Cause.PLATEAU)
        is_idle = (is_edge | is_flat) & self._leading
        findings = replace(
            findings.noting(is_walled, Cause.WALL),
            no_effect=findings.no_effect | is_idle,
            is_singular=findings.is_singular | is_power,
        )

        # Differences across a kink would average its two slopes away.
        slope = jnp.where(
            is_kink, probe.rise, jnp.clip(probe.slope, -probe.rise / 2, probe.rise / 2)
        )
        power = probe._replace(slope=slope, curvature=jnp.fmax(order, 1) * probe.rise)
        model = when(
            reading.is_parabola | (has_risen & (line.risen == jnp.inf)),
            lambda old: old._with_rise(site, select(is_power, power, probe), reading.is_parabola),
            replace(self, findings=findings),
        )
        model = when(is_flat, lambda old: old._with_flat(site, turned.level), model)
        model = replace(
            model,
            direction=jnp.where(turns, -self.direction, self.direction),
            line=select(turns, turned, line.resized(probe, reading, eps)),
        )
        return select(ends, model._with_next_column(), model)

    def _with_next_column(self) -> Self:
        return replace(
            self,
            pending=self.pending & ~self._current,
            direction=jnp.zeros_like(self.direction),
            corrections=jnp.int32(0),
            line=Line.start(self.line.length),
        )

    def _conjugate(self, site: Site, probe: Probe) -> tuple[Array, Array]:
        """The direction made conjugate to the earlier ones, and whether it must be measured so.

        The noisier their curvatures are, the smaller the share that they may explain.
        """
        explained, length = self.samples.explained, self.line.length
        noise = self._possible_noise(site, probe)
        share = constants.EXPLAINED_SHARE / (1 + jnp.fmin(noise / self.findings.reach, 1)) ** 2
        is_stale = (explained > share * probe.curvature) & (explained > probe.least)
        is_quadratic = self.line.is_quadratic(probe._replace(noise=noise), probe.curvature)
        is_stale &= is_quadratic | (explained > RISE_RANGE * (jnp.abs(probe.rise) + probe.aim))
        is_stale &= probe.is_usable & (self.corrections < 2 * constants.MOST_CORRECTIONS)
        is_stale &= ~(self.samples.order > constants.EDGE_ORDER)  # An edge has no couplings.
        # Against negative curvature, the earlier directions move only as far as the probe itself.
        weight = jnp.minimum(jnp.sqrt(jnp.maximum(probe.curvature, probe.aim) / explained), 1)
        direction = (self.samples.step - weight * dot(self.factor, self.samples.couplings)) / length
        room = jnp.maximum(*_rooms(site, direction))
        return direction, is_stale & (room > length / 2)

    def _with_noise(self, site: Site, noise: Array) -> Self:
        """Probe again: in this direction, or in all if the noise has spoilt earlier ones."""
        probes = self.line.probes + (self._known == 0).astype(jnp.int32)
        model = select(
            NOISE_MARGIN**2 * noise > self.findings.reach,
            self.with_all_pending(_without_gradient(site), self.sizes),
            replace(self, line=replace(self.line.redirected(), probes=probes)),
        )
        return replace(model, findings=replace(model.findings, noise=noise))

    def _with_rise(self, site: Site, probe: Probe, is_parabola: Array) -> Self:
        """Keep the curvature that the earlier columns do not explain."""
        explained = self.samples.explained
        pivot = jnp.maximum(jnp.abs(probe.curvature - explained), site.problem.eps * explained)
        # On a bare slope, the Newton step becomes many times the probe.
        bare = jnp.maximum(probe.least, jnp.abs(probe.slope) / constants.FAST_GROWTH)
        pivot = jnp.where(pivot > probe.least, pivot, bare)
        model = self._with_column(self.samples, probe.slope, pivot)
        root, reach = model.columns.root, self.findings.reach
        reach = jnp.where(self._known > 0, reach, jnp.minimum(reach, pivot / 2))
        confirmed = jnp.where(is_parabola, jnp.maximum(self.confirmed, pivot), 0)
        return replace(
            model,
            findings=replace(self.findings, reach=reach),
            confirmed=jnp.where(self._current, confirmed, self.confirmed),
            squares=jnp.maximum(self.squares, jnp.sum(root**2, axis=0)),
            along_x=jnp.sum(dot(root, site.point.x) ** 2),
        )

    def _with_flat(self, site: Site, level: Array) -> Self:
        """Keep a probe of moderate length, and no rise, within the stretch that was `level`."""
        x, direction, current = site.point.x, self.direction, self._current
        ahead, behind = _rooms(site, direction)
        length = constants.NEAR * site.problem.eps**-constants.PROBE_POWER
        length = jnp.minimum(jnp.minimum(length, level), jnp.maximum(ahead, behind))
        step = (x + jnp.where(ahead >= length, length, -length) * direction) - x
        zero = jnp.zeros_like(length)
        least = self._probe_of(site, step, zero).least
        model = self._with_column(replace(Samples.blank(x), step=step), zero, least)
        model = replace(
            model, columns=replace(model.columns, is_flat=model.columns.is_flat | current)
        )
        dropped = replace(self, factor=jnp.where(current[None], 0, self.factor))
        return select(jnp.any(current & (step != 0)), model, dropped)

    def _with_column(self, samples: Samples, slope: Array, pivot: Array) -> Self:
        """Add a column to Z and to its inverse, by Gram–Schmidt in the metric of the Hessian."""
        columns, current, root = self.columns, self._current, jnp.sqrt(pivot)
        step, couplings = samples.step, samples.couplings
        column = (step - dot(self.factor, couplings)) / root
        inverse = jnp.where(current, root, couplings - dot(columns.inverse, step))
        inverse /= jnp.sum(jnp.where(current, step, 0))
        slope = (slope - dot(columns.slopes, couplings)) / root
        columns = replace(
            columns,
            inverse=jnp.where(current[None], inverse[:, None], columns.inverse),
            slopes=jnp.where(current, slope, columns.slopes),
            middles=jnp.where(current[None], step[:, None] / 2, columns.middles),
            rises=jnp.where(current, samples.rises[1], columns.rises),
        )
        factor = jnp.where(current[None], column[:, None], self.factor)
        return replace(self, factor=factor, columns=columns)


def _column(matrix: Array, marked: Array) -> Array:
    return jnp.sum(jnp.where(marked[None], matrix, 0), axis=1)


def _rooms(site: Site, step: Array) -> tuple[Array, Array]:
    """The multiples of `step` that reach a limit, ahead and behind."""
    return site.limits.room(site.point.x, step), site.limits.room(site.point.x, -step)


def _without_gradient(site: Site) -> Site:
    """The gradient that came with the point is only the method's guess."""
    return site._replace(point=replace(site.point, grad=jnp.zeros_like(site.point.x)))
