"""The trust region: its radius, the lower limit rho on that, and the rules for both."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import first_of, record
from jaxbound._methods.bobyqa.interpolation import Candidate
from jaxbound._methods.bobyqa.masks import highest, pick
from jaxbound._methods.bobyqa.model import Model
from jaxbound._methods.bobyqa.trust_step import TrustStep

# A step that gains less than this share of the predicted decrease has failed.
POOR = 0.1
_GOOD = 0.7
_REMEMBERED_ERRORS = 3


@record
class Region:
    """Lengths are in the model's variables.

    Attributes:
        unit: What one of those lengths is to the user.
        errors: The model's errors at the last few evaluations.
        steps: How many evaluations there have been at this rho.
        short_steps: How many of those in a row have been no longer than it.
    """

    radius: Array
    rho: Array
    rho_end: Array
    unit: Array
    errors: Array
    steps: Array
    short_steps: Array

    @staticmethod
    def start(rho: Array, rho_end: Array, unit: Array) -> "Region":
        errors = jnp.zeros(_REMEMBERED_ERRORS, rho.dtype)
        return Region(rho, rho, jnp.minimum(rho, rho_end), unit, errors, jnp.int32(0), jnp.int32(0))

    def with_radius(self, radius: Array) -> "Region":
        return replace(self, radius=jnp.where(radius <= 1.5 * self.rho, self.rho, radius))

    def after_trust_step(self, length: Array, gain: Array) -> "Region":
        """`gain` is the actual decrease over the predicted."""
        half = self.radius / 2
        radius = first_of(
            (gain > _GOOD, jnp.maximum(half, 2 * length)),
            (gain > POOR, jnp.maximum(half, length)),
            otherwise=jnp.minimum(half, length),
        )
        return self.with_radius(radius)

    def with_error(self, error: Array, was_long: Array) -> "Region":
        return replace(
            self,
            errors=jnp.concatenate([jnp.abs(error)[None], self.errors[:-1]]),
            steps=self.steps + 1,
            short_steps=jnp.where(was_long, 0, self.short_steps + 1),
        )

    def reduced(self) -> "Region":
        left = self.rho / self.rho_end
        rho = first_of(
            (left <= 16, self.rho_end),
            (left <= 250, jnp.sqrt(left) * self.rho_end),
            otherwise=0.1 * self.rho,
        )
        radius = jnp.maximum(self.rho / 2, rho)
        return replace(self, radius=radius, rho=rho, steps=jnp.int32(0), short_steps=jnp.int32(0))

    def trusts(self, model: Model, short: TrustStep) -> Array:
        """Whether the recent errors are too small to hide a good step of length rho."""
        error = jnp.max(self.errors)
        is_curved = (short.curvature <= 0) | (error <= short.curvature * self.rho**2 / 8)
        below, above = model.gaps
        on_bound = ((short.step <= below) | (short.step >= above)) & (below < above)
        inward = jnp.where(short.step <= below, short.gradient, -short.gradient)
        stays = inward + jnp.maximum(self.rho * model.curvatures / 2, 0) >= error / self.rho
        return (self.short_steps >= _REMEMBERED_ERRORS) & is_curved & jnp.all(stays | ~on_bound)

    def point_to_drop(
        self, model: Model, candidate: Candidate, centre: Array, eligible: Array
    ) -> tuple[Array, Array]:
        """The point with a large denominator and far from `centre`, and whether it is safe."""
        distances = model.interpolation.squared_distances(centre)
        weights = jnp.where(eligible, jnp.maximum(1, (distances / self.radius**2) ** 2), 0)
        scores = weights * candidate.denominators
        leaving = highest(scores, eligible)
        score = pick(leaving, scores)
        return leaving, (score > jnp.max(weights * candidate.lagrange**2) / 2) & (score < jnp.inf)
