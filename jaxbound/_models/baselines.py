"""Terms that are linear in all their parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxbound._models.coordinates import Coordinates
from jaxbound._models.projection import Points, Remainder, inner
from jaxbound._models.terms import Term, Values


class Baseline(Term):
    """A polynomial, whose parameters are the coefficients of rising powers."""

    def predict(self, x: Coordinates, p: Values) -> Array:
        total = jnp.broadcast_to(p[self.names[-1]], x[0].shape)
        for name in reversed(self.names[:-1]):
            total = total * x[0] + p[name]
        return total


class Constant(Baseline):
    factory = "constant"
    axes = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("offset",)


@dataclass(frozen=True, repr=False)
class Polynomial(Baseline):
    degree: int

    factory = "polynomial"

    def __repr__(self) -> str:
        return f"polynomial({self.degree}" + (f", {self.prefix!r})" if self.prefix else ")")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"c{power}" for power in range(self.degree + 1))


def centred_powers(baselines: Sequence[Baseline], points: Points) -> list[Array]:
    """Profiles that span the baselines: the powers of a coordinate that runs from −1 to 1."""
    extent = points.extents[0]
    centred = (points.coordinates[0] - extent.low) * (2 / extent.span) - 1
    count = max((len(baseline.names) for baseline in baselines), default=0)
    return [jnp.where(points.used, centred**power, 0) for power in range(count)]


def fit_baselines(
    baselines: Sequence[Baseline],
    points: Points,
    remainder: Remainder,
    values: Array,
    given: Mapping[str, Array],
) -> dict[str, Array]:
    """The least-squares coefficients for `values`. The basis is made of the `centred_powers`."""
    powers, basis = centred_powers(baselines, points), remainder.basis
    centred: dict[int, Array] = {}
    for k in reversed(range(len(powers))):
        known = sum(inner(basis[k], powers[j]) * value for j, value in centred.items())
        pivot = inner(basis[k], powers[k])
        centred[k] = jnp.where(pivot > 0, (inner(basis[k], values) - known) / pivot, 0)

    extent = points.extents[0]
    slope = 2 / extent.span
    intercept = -1 - extent.low * slope
    start = {}
    for k in centred:
        parts = (math.comb(j, k) * intercept ** (j - k) * centred[j] for j in centred if j >= k)
        left = sum(parts) * slope**k
        # Of several baselines with this power, the first that is free takes it.
        owners = [one.prefix + one.names[k] for one in baselines if k < len(one.names)]
        left -= sum(given[name] for name in owners if name in given)
        for name in owners:
            if name not in given:
                start[name], left = left, jnp.zeros_like(left)
    return start
