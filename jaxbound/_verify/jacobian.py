"""The Hessian of a sum of squares from its Jacobian, which costs no evaluation.

JᵀJ is blind where variables have no effect or the same effect, and it lacks the curvature that
makes a saddle on a plane of symmetry. Only those directions are probed.

Columns can be dependent in three ways. Redundant parameters are so everywhere. Terms that merge
are so only at the point itself. Both can be at a minimum. But a peak that has widened into a
constant has lost rank over a whole region, and that is a plateau.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import record, when
from jaxbound._linalg.products import dot, norm
from jaxbound._linalg.triangular import CHOLESKY_POWER, diagonal, invert, orthogonalise, upper
from jaxbound._methods.stopping import NOISE_MARGIN
from jaxbound._verify import constants
from jaxbound._verify.criterion import rounding_effect
from jaxbound._verify.dense import DenseModel, irregular, probe_sizes
from jaxbound._verify.model import Site


@record
class JacobianModel(DenseModel):
    """Its `reach` is zero while it rests on the Jacobian, which costs nothing to renew.

    Attributes:
        rank: That of the Jacobian at the site.
        lost: The dependent columns, if there are more than elsewhere and no step has parted them.
        stranded: The variables at zero whose columns have vanished, if rank was lost with them.
            Such a variable may switch others off, and so hide that they are on a plateau.
        is_parting: Whether the `detour` is such a step, which follows the last probe.
    """

    rank: Array
    lost: Array
    stranded: Array
    is_parting: Array

    @classmethod
    def blank(cls, point: Evaluation, has_rows: bool) -> Self:
        dense = vars(DenseModel.blank(point, has_rows))
        none, no = jnp.zeros_like(point.x, bool), jnp.bool_(False)
        return cls(**dense, rank=jnp.int32(0), lost=none, stranded=none, is_parting=no)

    def begin(self, site: Site, scales: Array) -> Self:
        problem, point = site.problem, site.point
        assert point.gauss_newton is not None
        free = ~problem.blocks(point.x, -point.grad)
        columns = jnp.where(free[:, None], upper(point.gauss_newton).T, 0)
        squares = jnp.sum(columns**2, axis=1)
        has_digits = _has_digits(problem, squares)
        columns = jnp.where(has_digits[:, None], columns, 0)
        factor = upper(orthogonalise(columns, constants.LEAST_SINE * problem.gradient_eps))
        pivots = diagonal(factor)
        is_resolved = pivots > 0
        # With a unit pivot, an unresolved column of the inverse is a null vector of J.
        identity = jnp.eye(free.size, dtype=bool)
        inverse = invert(upper(jnp.where(identity & ~is_resolved[None], 1, factor)))
        # No probe could find a lower point than a perfect fit.
        is_exact = abs(point.value) <= rounding_effect(problem, squares, point.x)
        pending = free & (~is_resolved | (point.grad == 0)) & ~is_exact
        dependent, can_move = has_digits & ~is_resolved, _can_move(problem)
        # A bound may hold terms together where no probe can part them.
        may_lose = ~is_exact & ~jnp.any(problem.is_on_bound(point.x) & can_move)
        has_lost = may_lose & (_count(can_move) - _count(dependent) < site.best_rank)
        has_vanished = may_lose & (_count(is_resolved) < site.best_rank)
        blank = self.blank(point, has_rows=False)
        sizes = probe_sizes(site, jnp.where(is_resolved, norm(inverse), 0))
        lengths = problem.eps**constants.PROBE_POWER * sizes * jnp.where(is_resolved, pivots, 1)
        return replace(
            blank,
            findings=replace(
                blank.findings,
                reach=jnp.zeros_like(point.value),
                is_singular=jnp.any(dependent),
            ),
            factor=inverse * jnp.where(pending, lengths, is_resolved.astype(sizes.dtype))[None],
            pending=pending,
            is_linear=is_resolved & ~pending,
            sizes=sizes,
            squares=squares,
            rank=_count(is_resolved),
            lost=dependent & has_lost,
            stranded=has_vanished & can_move & ~has_digits & (point.x == 0),
        )

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        model, is_lower = super().advance(site, trial)
        least_sine = constants.CLEAR_SINE * site.problem.eps
        rank = _count(_squared_sines(site.problem, trial) > least_sine**2)
        lost = self.lost & ~(self.is_parting & (rank > self.rank))
        parts = model.is_complete & jnp.any(lost) & ~self.is_parting
        detour = jnp.where(parts, self.sizes * irregular(self.sizes), model.detour)
        return replace(model, lost=lost, is_parting=parts, detour=detour), is_lower

    def curvature_along_x(self, site: Site) -> Array:
        """From the Jacobian even after probes, whose rounding would hide that terms cancel."""
        assert site.point.gauss_newton is not None
        free = ~site.problem.blocks(site.point.x, -site.point.grad)
        effects = jnp.where(free[None], upper(site.point.gauss_newton), 0)
        return jnp.sum(dot(effects, site.point.x) ** 2)

    def collapsed(self) -> Array:
        return self.lost | (self.stranded & self.findings.no_effect)

    def second_opinion(self, site: Site) -> tuple[Self, Array]:
        """Large residuals have a curvature of their own, so measure every direction."""
        is_assumed = self.findings.reach == 0

        def measured(old: Self) -> Self:
            model = old.with_all_pending(site, old.sizes)
            # Probes see no more than JᵀJ would, which has the square of J's conditioning.
            conditioning = old.conditioning(norm(old.factor)) ** 2
            findings = replace(model.findings, conditioning=conditioning)
            return replace(
                model, findings=findings, rank=old.rank, lost=old.lost, stranded=old.stranded
            )

        return when(is_assumed, measured, self), is_assumed

    def may_be_in_valley(self, site: Site) -> Array:
        """Terms that merge, as two equal exponentials do, make a minimum. Opposed ones do not."""
        assert site.point.gauss_newton is not None
        effects = upper(site.point.gauss_newton) * site.point.x[None]
        products = dot(effects.T, effects)
        lengths = jnp.sqrt(diagonal(products))
        return jnp.any(products < -constants.OPPOSED_COSINE * jnp.outer(lengths, lengths))

    def doubtful_conditioning(self, site: Site) -> float:
        """Where columns are nearly parallel, as powers are, each sine may be the last's square."""
        return (constants.CLEAR_SINE * site.problem.eps) ** -0.5

    def can_excuse(self, site: Site) -> Array:
        """A very slight derivative says nothing of the effect of a step that would matter."""
        problem, point = site.problem, site.point
        effects = self.squares * jnp.where(point.x == 0, site.typical, point.x) ** 2
        is_slight = (effects > 0) & (effects < problem.eps * abs(point.value))
        return ~jnp.any(is_slight) | (self.findings.reach > 0)

    def is_unsure_of(self, site: Site, decrease: Array) -> Array:
        return (self.findings.reach == 0) | super().is_unsure_of(site, decrease)


def clear_rank(problem: Problem, point: Evaluation) -> Array:
    """How many columns of J are independent beyond doubt. Differences leave them all in doubt."""
    if point.gauss_newton is None or point.spacing is not None:
        return jnp.int32(0)
    sines, index = _squared_sines(problem, point), jnp.arange(point.x.size, dtype=jnp.int32)
    # Rounding makes a sine of about eps over the least true one before it; in Cholesky's R, √eps.
    is_cholesky = jnp.all((sines >= problem.eps**CHOLESKY_POWER) | ~_can_move(problem))
    least = jnp.full_like(point.value, (constants.CLEAR_SINE * problem.eps) ** 2)
    least = jnp.where(is_cholesky, NOISE_MARGIN**2 * problem.eps, least)
    earlier = jnp.where(
        (index[:, None] < index[None]) & (sines > least)[:, None], sines[:, None], 1
    )
    return _count(sines * jnp.min(earlier, axis=0) > least)


def _squared_sines(problem: Problem, point: Evaluation) -> Array:
    """Those of each column's angle to the columns before it, or zero if it cannot move."""
    assert point.gauss_newton is not None
    factor = upper(point.gauss_newton)
    squares = jnp.sum(factor**2, axis=0)
    counts = _has_digits(problem, squares) & _can_move(problem)
    return jnp.where(counts, diagonal(factor) ** 2 / squares, 0)


def _can_move(problem: Problem) -> Array:
    return problem.lower < problem.upper


def _has_digits(problem: Problem, squares: Array) -> Array:
    return squares > float(jnp.finfo(squares.dtype).tiny) / problem.eps


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)
