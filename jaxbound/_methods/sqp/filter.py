"""The filter of Fletcher, Leyffer and Toint (2002): pairs of violation and value to improve on."""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import first_true, record

_CAPACITY = 8
# A point must lower the violation of a pair to this share, or else its value.
_VIOLATION_SHARE = 0.999
# Rows are scaled to about 1 at the start. No iterate adds more than this to its violation.
_CEILING = 1


@record
class Filter:
    """An empty place has an infinite violation."""

    violations: Array
    values: Array
    ceiling: Array

    @staticmethod
    def empty(violation: Array) -> "Filter":
        nothing = jnp.full(_CAPACITY, jnp.inf, violation.dtype)
        return Filter(nothing, nothing, _CEILING + violation)

    def accepts(self, violation: Array, value: Array) -> Array:
        improves = improves_on(self.violations, self.values, violation, value)
        return jnp.all(improves) & (violation <= self.ceiling)

    def with_pair(self, violation: Array, value: Array) -> "Filter":
        """If it is full, the pair of greatest violation makes way, and becomes the ceiling."""
        is_dominated = (self.violations >= violation) & (self.values >= value)
        violations = jnp.where(is_dominated, jnp.inf, self.violations)
        worst = jnp.max(violations)
        place = first_true(violations >= worst)
        return Filter(
            jnp.where(place, violation, violations),
            jnp.where(place, value, self.values),
            jnp.minimum(self.ceiling, _VIOLATION_SHARE * jnp.maximum(worst, violation)),
        )


def improves_on(old_violation: Array, old_value: Array, violation: Array, value: Array) -> Array:
    return (violation < _VIOLATION_SHARE * old_violation) | (value <= old_value)
