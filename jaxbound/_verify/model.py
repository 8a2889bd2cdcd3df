"""What the verifier asks of a local quadratic model, whatever its source."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.feasible_set import FeasibleSet
from jaxbound._core.method import Curvature
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._core.status import Cause
from jaxbound._linalg.products import largest
from jaxbound._methods.stopping import Prediction
from jaxbound._verify.constants import SIGNIFICANT_SHARE


class Site(NamedTuple):
    """The point under test.

    Attributes:
        typical: The variables' sizes at the start, which only suggest how long a first probe is.
        best_rank: The highest that a Jacobian has clearly had so far.
        has_returned: Whether the trial in hand had to be brought back to curved rows.
    """

    problem: Problem
    limits: FeasibleSet
    point: Evaluation
    typical: Array
    best_rank: Array
    has_returned: Array | bool = False


@record
class Findings:
    """What measuring has shown, beside the curvature.

    Attributes:
        noise: The error in the values.
        reach: The model holds for steps that change the value by less than this.
        defect: The `Cause`, if any, for which the model is no evidence of a minimum.
        no_effect: The variables along which the value stayed level.
        is_singular: Whether it rose along some direction, but not as a parabola.
        conditioning: That of an earlier model of the site, which probes may be too coarse to see.
    """

    noise: Array
    reach: Array
    defect: Array
    no_effect: Array
    is_singular: Array
    conditioning: Array

    @staticmethod
    def none(point: Evaluation) -> "Findings":
        zero = jnp.zeros_like(point.value)
        nowhere = jnp.zeros_like(point.x, bool)
        return Findings(
            zero, zero + jnp.inf, jnp.int32(Cause.NONE), nowhere, jnp.bool_(False), zero
        )

    def noting(self, condition: Array, cause: Cause) -> "Findings":
        """Of several defects, the one with the highest number stands."""
        return replace(self, defect=jnp.maximum(self.defect, jnp.where(condition, cause.value, 0)))


@record
class Model(ABC):
    """A state machine that measures the curvature in the free subspace of a site."""

    findings: Findings

    @abstractmethod
    def begin(self, site: Site, scales: Array) -> Self:
        """Start to measure. `scales` is the method's idea of each curvature to the power −½."""

    @property
    @abstractmethod
    def is_complete(self) -> Array:
        """Whether nothing is left to measure."""

    @abstractmethod
    def aimed(self, site: Site) -> Self:
        """Ready to give its `next_step`."""

    @abstractmethod
    def next_step(self, site: Site) -> Array:
        """The step to the point that it needs next."""

    @abstractmethod
    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        """Take in that point. Also returns whether it lies on a way down that the model lacks."""

    @abstractmethod
    def predict(self, site: Site) -> Prediction:
        """The Newton step, with the variables held that a limit stops or that rounding would."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """That of the Hessian."""

    @property
    @abstractmethod
    def curvature(self) -> Curvature:
        """What a method can take over."""

    def conditioning(self, scales: Array) -> Array:
        """The most by which the other variables widen the uncertainty of one."""
        return jnp.maximum(largest(scales * jnp.sqrt(self.diagonal)), self.findings.conditioning)

    def longest(self, site: Site, step: Array) -> Array:
        """How much of the Newton `step` a search may take."""
        return site.limits.room(site.point.x, step)

    def reduced(self, point: Evaluation) -> Evaluation:
        """With the part of the gradient that active rows resist taken out."""
        return point

    def rounding_across_rows(self, site: Site) -> Array:
        """Rounding x moves it across the active rows, where the objective is steep."""
        return jnp.zeros_like(site.point.value)

    def curvature_along_x(self, site: Site) -> Array:
        """xᵀH x, which is far below its diagonal terms if the variables' effects cancel."""
        return jnp.sum(self.diagonal * site.point.x**2)

    def second_opinion(self, site: Site) -> tuple[Self, Array]:
        """After its step has failed: a model that assumes less, and whether there is one."""
        return self, jnp.bool_(False)

    def with_gradient(self, site: Site, point: Evaluation) -> Evaluation:
        """A point near the site, with the model's gradient if evaluations bring none."""
        return point

    def after_step(self, site: Site) -> Self:
        """At the end of a step that it `outlasts`. It may have to measure again."""
        return self

    def resolution(self, site: Site) -> Array:
        """The decrease that errors in the measured slopes could feign."""
        point = site.point
        if point.spacing is None:
            return jnp.zeros_like(point.value)
        return SIGNIFICANT_SHARE * jnp.sum(self.diagonal * point.spacing.steps**2)

    def may_be_in_valley(self, site: Site) -> Array:
        """Whether a site where it is singular may lie on a way down, and not be a minimum."""
        return jnp.bool_(True)

    def doubtful_conditioning(self, site: Site) -> float:
        """Beyond this, a direction that seems singular may only be too slight to resolve."""
        return site.problem.eps**-0.5

    def collapsed(self) -> Array:
        """The variables that have an effect of their own elsewhere, but nowhere near the site."""
        return jnp.zeros_like(self.findings.no_effect)

    def can_excuse(self, site: Site) -> Array:
        """Whether it is sound enough to put a failed step down to rounding."""
        return jnp.bool_(True)

    def is_unsure_of(self, site: Site, decrease: Array) -> Array:
        """Whether a step that should gain this, and does not, is not worth a long search."""
        return decrease < self.resolution(site)

    def outlasts(self, decrease: Array) -> Array:
        """Whether it still serves after a step that gained `decrease`."""
        return decrease <= self.findings.reach
