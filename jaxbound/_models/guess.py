"""A start for a sum of terms, from one curve."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._models.baselines import Baseline, centred_powers, fit_baselines
from jaxbound._models.coordinates import Coordinates, extent_of
from jaxbound._models.polish import Sought
from jaxbound._models.projection import Points, Remainder
from jaxbound._models.search import search
from jaxbound._models.terms import Shape, Term, Values


@partial(jax.jit, static_argnums=0)
def guess(
    terms: tuple[Term, ...], x: Coordinates, y: Array, used: Array, given: Mapping[str, Array]
) -> dict[str, Array]:
    """A value for each parameter that is not `given`. The arrays are flat.

    It is finite whatever the data, so that the fit's status names what is wrong with those.
    """
    for axis in x:
        used &= jnp.isfinite(axis)
    extents = tuple(extent_of(axis, used) for axis in x)
    inside = tuple(jnp.where(used, axis, one.low) for axis, one in zip(x, extents, strict=True))
    points = Points(inside, extents, used)

    baselines = [term for term in terms if isinstance(term, Baseline)]
    y = jnp.where(used & jnp.isfinite(y), y, 0)
    unit = jnp.max(jnp.abs(y))
    unit = jnp.where(unit > 0, unit, 1)
    remainder = Remainder(y / unit, has_baseline=bool(baselines))
    for power in centred_powers(baselines, points):
        remainder = remainder.without(power)

    sought = [Sought(t, t.own(given), t.limits(x)) for t in terms if isinstance(t, Shape)]
    # What the user has placed goes first, so that no other term takes its feature.
    sought.sort(key=lambda term: (term.shape.is_local, -len(term.given)))
    start: dict[str, Array] = {}
    if sought:
        best = search(sought, points, remainder)
        found = [
            {**p, "height": height * unit}
            for p, height in zip(best.values, best.heights, strict=True)
        ]
        for term, p in zip(sought, _matched(sought, found), strict=True):
            y -= p["height"] * term.profile(points, p)
            own = term.inside(term.shape.start(points, p, term.given))
            start |= {term.shape.prefix + name: value for name, value in own.items()}
    start |= fit_baselines(baselines, points, remainder, y, given)
    return {name: jnp.where(jnp.isfinite(value), value, 0) for name, value in start.items()}


def _matched(terms: Sequence[Sought], found: Sequence[Values]) -> list[Values]:
    """Deal out what like terms found, so that a name means the same in every curve."""
    found = list(found)
    for (i, one), (j, other) in combinations(enumerate(terms), 2):
        if type(one.shape) is type(other.shape):
            crossed = _are_crossed(one, other, found[i], found[j])
            choose = partial(jax.tree.map, partial(jnp.where, crossed))
            found[i], found[j] = choose(found[j], found[i]), choose(found[i], found[j])
    return found


def _are_crossed(one: Sought, other: Sought, p: Values, q: Values) -> Array:
    """Whether `p` suits the other term: by the first value that was given, or else by order."""
    first = one.shape.nonlinear[0]
    crossed = p[first] > q[first]
    for name in reversed((*one.shape.nonlinear, "height")):
        if name in one.given and name in other.given:
            wanted = one.given[name] - other.given[name]
            crossed = jnp.where(wanted == 0, crossed, (wanted > 0) != (p[name] > q[name]))
        elif name in one.given:
            crossed = jnp.abs(q[name] - one.given[name]) < jnp.abs(p[name] - one.given[name])
        elif name in other.given:
            crossed = jnp.abs(p[name] - other.given[name]) < jnp.abs(q[name] - other.given[name])
    return crossed
