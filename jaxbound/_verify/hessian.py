"""The model that a method has factored from exact second derivatives.

They are those of one point, and say nothing of an inflection or a plateau just beside it. So a
single probe along all directions at once must confirm them. If it does not, or if the method has
left any direction out, the Hessian is measured as usual.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.records import record, when
from jaxbound._linalg.products import dot, largest
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.stopping import slope_along
from jaxbound._verify import constants
from jaxbound._verify.criterion import noise_of, rounding_effect, value_noise
from jaxbound._verify.dense import DenseModel, irregular, probe_sizes
from jaxbound._verify.model import Site


@record
class HessianModel(DenseModel):
    """A `DenseModel` that may be complete from the start.

    Attributes:
        test: The weights of the columns in the probe that is to confirm them, or zero.
        is_exact: Whether `factor` is the method's.
        is_refuted: Whether the usual probes are yet to be chosen.
    """

    test: Array
    is_exact: Array
    is_refuted: Array

    @classmethod
    def blank(cls, point: Evaluation, has_rows: bool) -> Self:
        dense, no = vars(DenseModel.blank(point, has_rows)), jnp.bool_(False)
        return cls(**dense, test=jnp.zeros_like(point.x), is_exact=no, is_refuted=no)

    def begin(self, site: Site, scales: Array) -> Self:
        problem, point, eps = site.problem, site.point, site.problem.eps
        hessian, factor, is_whole = site.limits.exact_model()
        model = replace(
            self.blank(point, has_rows=True),
            factor=factor,
            sizes=probe_sizes(site, scales),
            force=site.limits.force(point),
            squares=jnp.where(jnp.any(factor != 0, axis=1), jnp.abs(diagonal(hessian)), 0),
            along_x=jnp.sum(dot(dot(hessian, point.x), factor) ** 2),
            is_exact=is_whole,
            is_refuted=~is_whole,
        )
        grad = jnp.where(jnp.isfinite(point.grad), point.grad, 0)
        aim = value_noise(site, model) * eps**-constants.PROBE_POWER
        aim += rounding_effect(problem, model.squares, point.x) * eps**-constants.TEST_POWER
        aim += (constants.FAST_GROWTH * eps * largest(dot(jnp.abs(grad), jnp.abs(factor)))) ** 2
        mixture = irregular(point.x)
        test = jnp.where(
            jnp.any(factor != 0, axis=0), jnp.sqrt(aim) * (mixture + jnp.sign(mixture)), 0
        )
        test *= jnp.minimum(site.limits.room(point.x, dot(factor, test)) / 2, 1)
        findings = replace(model.findings, reach=aim / 2)
        is_blocked = jnp.any(factor != 0) & ~(largest(test) > 0)
        return replace(model, findings=findings, test=test, is_refuted=~is_whole | is_blocked)

    @property
    def is_complete(self) -> Array:
        return super().is_complete & ~self._is_testing & ~self.is_refuted

    def aimed(self, site: Site) -> Self:
        model = when(self.is_refuted, lambda old: old.with_all_pending(site, old.sizes), self)
        return when(~model._is_testing, lambda old: DenseModel.aimed(old, site), model)

    def next_step(self, site: Site) -> Array:
        return jnp.where(self._is_testing, dot(self.factor, self.test), super().next_step(site))

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        found = self, jnp.bool_(False)
        found = when(self._is_testing, lambda old: (self._tested(site, trial), old[1]), found)
        return when(~self._is_testing, lambda _: DenseModel.advance(self, site, trial), found)

    def second_opinion(self, site: Site) -> tuple[Self, Array]:
        """Probes can tell noise from a kink."""
        return replace(self, is_refuted=self.is_exact), self.is_exact

    @property
    def _is_testing(self) -> Array:
        return jnp.any(self.test != 0) & ~self.is_refuted

    def _tested(self, site: Site, trial: Evaluation) -> Self:
        point, step = site.point, trial.x - site.point.x
        change = jnp.where(jnp.any(self.factor != 0, axis=1), trial.grad - point.grad, 0)
        curvature = dot(self.test, self.test)
        misfit = trial.value - point.value - slope_along(self.reduced(point), step) - curvature / 2
        agrees = largest(dot(change, self.factor) - self.test) <= constants.LINEAR_ERROR * largest(
            self.test
        )
        agrees &= jnp.abs(misfit) <= constants.LINEAR_ERROR * curvature + noise_of(site, self)
        return replace(
            self,
            squares=jnp.fmax(self.squares, change**2 / curvature),
            test=jnp.zeros_like(step),
            is_refuted=~(agrees & trial.is_usable(site.problem)),
        )
