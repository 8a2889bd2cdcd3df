"""The Hessian of a sum of squares from its Jacobian, which costs no evaluation.

JᵀJ is blind where variables have no effect or the same effect, and it lacks the curvature that
makes a saddle on a plane of symmetry. Only those directions are probed.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import record, when
from jaxbound._linalg.products import dot, norm
from jaxbound._linalg.triangular import diagonal, invert, orthogonalise, upper
from jaxbound._verify import constants
from jaxbound._verify.criterion import rounding_effect
from jaxbound._verify.dense import DenseModel, probe_sizes
from jaxbound._verify.model import Site


@record
class JacobianModel(DenseModel):
    """Its `reach` is zero while it rests on the Jacobian, which costs nothing to renew."""

    def begin(self, site: Site, scales: Array) -> Self:
        problem, point = site.problem, site.point
        assert point.gauss_newton is not None
        free = ~problem.blocks(point.x, -point.grad)
        columns = jnp.where(free[:, None], upper(point.gauss_newton).T, 0)
        squares = jnp.sum(columns**2, axis=1)
        has_digits = squares > float(jnp.finfo(squares.dtype).tiny) / problem.eps
        columns = jnp.where(has_digits[:, None], columns, 0)
        factor = upper(orthogonalise(columns, constants.LEAST_SINE * problem.gradient_eps))
        pivots = diagonal(factor)
        is_resolved = pivots > 0
        # With a unit pivot, an unresolved column of the inverse is a null vector of J.
        identity = jnp.eye(free.size, dtype=bool)
        inverse = invert(upper(jnp.where(identity & ~is_resolved[None], 1, factor)))
        # No probe could find a lower point than a perfect fit.
        is_exact = point.value <= rounding_effect(problem, squares, point.x)
        pending = free & (~is_resolved | (point.grad == 0)) & ~is_exact
        blank = self.blank(point, has_rows=False)
        sizes = probe_sizes(site, jnp.where(is_resolved, norm(inverse), 0))
        lengths = problem.eps**constants.PROBE_POWER * sizes * jnp.where(is_resolved, pivots, 1)
        return replace(
            blank,
            findings=replace(
                blank.findings,
                reach=jnp.zeros_like(point.value),
                is_singular=jnp.any(has_digits & ~is_resolved),
            ),
            factor=inverse * jnp.where(pending, lengths, is_resolved.astype(sizes.dtype))[None],
            pending=pending,
            is_linear=is_resolved & ~pending,
            sizes=sizes,
            squares=squares,
            along_x=jnp.sum(dot(point.x, columns) ** 2),
        )

    def second_opinion(self, site: Site) -> tuple[Self, Array]:
        """Large residuals have a curvature of their own, so measure every direction."""
        is_assumed = self.findings.reach == 0

        def measured(old: Self) -> Self:
            model = old.with_all_pending(site, old.sizes)
            # Probes see no more than JᵀJ would, which has the square of J's conditioning.
            conditioning = old.conditioning(norm(old.factor)) ** 2
            return replace(model, findings=replace(model.findings, conditioning=conditioning))

        return when(is_assumed, measured, self), is_assumed

    def may_be_in_valley(self, site: Site) -> Array:
        """Terms that merge, as two equal exponentials do, make a minimum. Opposed ones do not."""
        assert site.point.gauss_newton is not None
        effects = upper(site.point.gauss_newton) * site.point.x[None]
        products = dot(effects.T, effects)
        lengths = jnp.sqrt(diagonal(products))
        return jnp.any(products < -constants.OPPOSED_COSINE * jnp.outer(lengths, lengths))

    def can_excuse(self, site: Site) -> Array:
        """A very slight derivative says nothing of the effect of a step that would matter."""
        problem, point = site.problem, site.point
        effects = self.squares * jnp.where(point.x == 0, site.typical, point.x) ** 2
        is_slight = (effects > 0) & (effects < problem.eps * point.value)
        return ~jnp.any(is_slight) | (self.findings.reach > 0)

    def is_unsure_of(self, site: Site, decrease: Array) -> Array:
        return (self.findings.reach == 0) | super().is_unsure_of(site, decrease)
