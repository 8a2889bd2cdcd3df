"""A start for a sum of terms, from one curve.

The baseline is projected out. The other terms are then placed one at a time: each proposes
candidates, which are scored by linear least squares beside the terms already there, and the best is
polished together with those. Since the first were placed blind to the later ones, each is then
lifted and placed again, and stays where the sum of squares is lower.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._models.baselines import Baseline, centred_powers, fit_baselines
from jaxbound._models.coordinates import Coordinates, extent_of
from jaxbound._models.polish import Sought, Trial, lower_of, polish
from jaxbound._models.projection import Points, Remainder
from jaxbound._models.terms import Shape, Term, Values

# A peak near one edge resembles a dip near the other, so the best candidate of the other sign is
# polished too, if it has this share of the winner's merit.
RIVAL_SHARE = 0.5
# The sweeps over several terms. Two peaks resemble one dip between them, so each sign has its own.
SIGNS = 1, -1, 0


@partial(jax.jit, static_argnums=0)
def guess(
    terms: tuple[Term, ...], x: Coordinates, y: Array, used: Array, given: Mapping[str, Array]
) -> dict[str, Array]:
    """A finite value for each parameter that is not `given`. The arrays are flat."""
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
    start, found = {}, []
    if sought:
        best = _search(sought, points, remainder)
        for term, p, height in zip(sought, best.values, best.heights * unit, strict=True):
            y -= height * term.profile(points, p)
            found.append({**p, "height": height * term.shape.scale(points, p)})
    for term, p in zip(sought, _in_order(sought, found), strict=True):
        start |= {term.shape.prefix + name: value for name, value in p.items()}
    start |= fit_baselines(baselines, points, remainder, y, given)
    return {name: jnp.where(jnp.isfinite(value), value, 0) for name, value in start.items()}


def _search(terms: Sequence[Sought], points: Points, remainder: Remainder) -> Trial:
    dtype, count = remainder.residual.dtype, len(terms)
    nothing = Trial(
        values=[dict.fromkeys(term.shape.nonlinear, jnp.ones((), dtype)) for term in terms],
        heights=jnp.zeros(count, dtype),
        sum_of_squares=jnp.asarray(jnp.inf, dtype),
    )

    def sweep(best: Trial, sign: Array) -> tuple[Trial, None]:
        """Place all terms afresh with heights of one sign; or, for 0, each again in turn."""
        is_afresh = (sign != 0) | (count == 1)
        turn = partial(_place, terms, points, remainder, sign, is_afresh)
        return lower_of(lax.fori_loop(np.int32(0), np.int32(count), turn, best), best), None

    return lax.scan(sweep, nothing, jnp.array(SIGNS if count > 1 else [0], dtype))[0]


def _place(
    terms: Sequence[Sought],
    points: Points,
    remainder: Remainder,
    sign: Array,
    is_afresh: Array,
    own: Array,
    before: Trial,
) -> Trial:
    """Place term `own` beside the others, or beside the earlier ones if `is_afresh`."""
    placed = ~is_afresh | (jnp.arange(len(terms), dtype=jnp.int32) <= own)
    beside = remainder
    if len(terms) > 1:
        for k, (term, p) in enumerate(zip(terms, before.values, strict=True)):
            beside = beside.without(term.profile(points, p, placed[k] & (own != k)))
    proposers = [partial(_rivals, terms, k, points, beside, sign) for k in range(len(terms))]
    rivals, are_wanted = lax.switch(own, proposers, before.values)

    def try_rival(rival: Array, best: Trial) -> Trial:
        values = jax.tree.map(lambda both: both[rival], rivals)
        return lower_of(best, polish(terms, points, remainder, values, placed, are_wanted[rival]))

    to_beat = jnp.where(is_afresh, jnp.inf, before.sum_of_squares)
    return lax.fori_loop(0, 2, try_rival, before._replace(sum_of_squares=to_beat))


def _rivals(
    terms: Sequence[Sought],
    own: int,
    points: Points,
    beside: Remainder,
    sign: Array,
    values: list[Values],
) -> tuple[list[Values], Array]:
    """`values` with one term's best candidate, and with its rival; and which to polish."""
    term = terms[own]
    candidates = term.allowed(term.shape.candidates(points, beside, term.given))
    merits = lax.map(lambda p: beside.merit(term.profile(points, p)), candidates)
    sign = jnp.sign(term.given.get("height", sign))
    # Where no candidate has the sign asked for, any will do.
    scores = jnp.where(jnp.max(sign * merits) > 0, sign * merits, jnp.abs(merits))
    winner = lax.argmax(scores, 0, jnp.int32)
    opposed = -jnp.sign(merits[winner]) * merits
    rival = lax.argmax(opposed, 0, jnp.int32)
    is_close = (sign == 0) & (opposed[rival] > RIVAL_SHARE * jnp.abs(merits[winner]))
    both = jax.tree.map(lambda value: jnp.stack([value, value]), values)
    both[own] = {name: jnp.stack([one[winner], one[rival]]) for name, one in candidates.items()}
    return both, jnp.stack([True, is_close])


def _in_order(terms: Sequence[Sought], found: list[dict[str, Array]]) -> list[dict[str, Array]]:
    """Sort the terms that nothing tells apart, so that a name means the same in every curve."""
    found = list(found)
    for (i, one), (j, other) in combinations(enumerate(terms), 2):
        if type(one.shape) is type(other.shape) and not one.given and not other.given:
            key = one.shape.nonlinear[0]
            choose = partial(jax.tree.map, partial(jnp.where, found[i][key] > found[j][key]))
            found[i], found[j] = choose(found[j], found[i]), choose(found[i], found[j])
    return found
