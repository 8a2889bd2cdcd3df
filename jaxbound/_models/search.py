"""The search for the nonlinear parameters of a sum.

A sweep places the terms one at a time. Each proposes candidates, which are scored by linear least
squares beside the terms already there, and the best is polished together with those. Since the
first were placed blind to the later ones, a second sweep lifts each and places it again.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._models.polish import Sought, Trial, lower_of, polish
from jaxbound._models.projection import Points, Remainder
from jaxbound._models.terms import Values

# A peak near one edge resembles a dip near the other, so the best candidate of the other sign is
# polished too, if it has this share of the winner's merit.
RIVAL_SHARE = 0.5


class Sweep(NamedTuple):
    """One turn for each term.

    Attributes:
        is_afresh: Whether it starts from no term, and not from where the last sweep ended.
        leans: Whether all peaks must point the way that the data are skewed. Two that overlap can
            otherwise be taken for a wide one with a dip in it.
    """

    is_afresh: Any
    leans: Any = False
    is_backwards: Any = False


def search(terms: Sequence[Sought], points: Points, remainder: Remainder) -> Trial:
    dtype, count = remainder.residual.dtype, len(terms)
    nothing = Trial(
        values=[dict.fromkeys(term.shape.nonlinear, jnp.ones((), dtype)) for term in terms],
        heights=jnp.zeros(count, dtype),
        sum_of_squares=jnp.asarray(jnp.inf, dtype),
    )
    if count == 1:
        return _place(terms, points, remainder, Sweep(np.True_), np.int32(0), nothing)

    def run(trials: tuple[Trial, Trial], sweep: Sweep) -> tuple[tuple[Trial, Trial], None]:
        last, best = trials
        take_turn = partial(_place, terms, points, remainder, sweep)
        last = lax.fori_loop(np.int32(0), np.int32(count), take_turn, last)
        return (last, lower_of(last, best)), None

    sweeps = jax.tree.map(lambda *column: np.array(column), *_sweeps(terms))
    return lax.scan(run, (nothing, nothing), sweeps)[0][1]


def _sweeps(terms: Sequence[Sought]) -> list[Sweep]:
    openings = [Sweep(is_afresh=True)]
    if any(term.shape.is_local for term in terms):
        openings.append(Sweep(is_afresh=True, leans=True))
    # The first term takes the strongest feature, which may be that of one that differs from it.
    if len({type(term.shape) for term in terms}) > 1 or any(term.given for term in terms):
        openings.append(Sweep(is_afresh=True, leans=True, is_backwards=True))
    return [sweep for opening in openings for sweep in (opening, Sweep(is_afresh=False))]


def _place(
    terms: Sequence[Sought],
    points: Points,
    remainder: Remainder,
    sweep: Sweep,
    turn: Any,
    before: Trial,
) -> Trial:
    """Place the term whose `turn` it is. One that has a place leaves it only for a better."""
    turns = jnp.arange(len(terms), dtype=jnp.int32)
    turns = jnp.where(sweep.is_backwards, turns[::-1], turns)
    own, placed = turns[turn], ~sweep.is_afresh | (turns <= turn)
    beside, lean = remainder, jnp.zeros_like(before.sum_of_squares)
    if len(terms) > 1:
        lean = jnp.where(sweep.leans, jnp.sign(jnp.sum(remainder.residual**3)), 0)
        for k, (term, p) in enumerate(zip(terms, before.values, strict=True)):
            beside = beside.without(term.profile(points, p, placed[k] & (own != k)))
    proposers = [partial(_rivals, terms, k, points, beside, lean) for k in range(len(terms))]
    rivals, are_wanted = lax.switch(own, proposers, before.values)

    def try_rival(rival: Array, best: Trial) -> Trial:
        values = jax.tree.map(lambda both: both[rival], rivals)
        return lower_of(best, polish(terms, points, remainder, values, placed, are_wanted[rival]))

    to_beat = jnp.where(sweep.is_afresh, jnp.inf, before.sum_of_squares)
    return lax.fori_loop(0, 2, try_rival, before._replace(sum_of_squares=to_beat))


def _rivals(
    terms: Sequence[Sought],
    own: int,
    points: Points,
    beside: Remainder,
    lean: Array,
    values: list[Values],
) -> tuple[list[Values], Array]:
    """`values` with one term's best candidate, and with its rival; and which to polish."""
    term = terms[own]
    candidates = term.as_given(term.inside(term.shape.candidates(points, beside, term.given)))
    merits = lax.map(lambda p: beside.merit(term.profile(points, p)), candidates)
    sign = jnp.sign(term.given.get("height", lean * term.shape.is_local))
    # Where no candidate has the sign asked for, any will do.
    scores = jnp.where(jnp.max(sign * merits) > 0, sign * merits, jnp.abs(merits))
    winner = lax.argmax(scores, 0, jnp.int32)
    opposed = -jnp.sign(merits[winner]) * merits
    rival = lax.argmax(opposed, 0, jnp.int32)
    is_close = (sign == 0) & (opposed[rival] > RIVAL_SHARE * jnp.abs(merits[winner]))
    both = jax.tree.map(lambda value: jnp.stack([value, value]), values)
    both[own] = {name: jnp.stack([one[winner], one[rival]]) for name, one in candidates.items()}
    return both, jnp.stack([True, is_close])
