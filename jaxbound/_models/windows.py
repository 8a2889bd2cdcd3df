"""Where a box or a step best fits a residual, in a time that is linear in the number of points.

The points are dealt into slots in the order of their coordinates. Running totals over the slots
then give a window's inner products, and so its exact merit, from a few subtractions.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._models.coordinates import Extent
from jaxbound._models.projection import Points, Remainder, merit_from_sums

# Each pass tells apart points that are closer by a factor of about their number.
MOST_PASSES = 6
# As a share of the slots on an axis.
LARGEST_BOX = 0.6


def best_boxes(points: Points, remainder: Remainder, count: int) -> list[Extent]:
    """On each axis, the extents of the best raised and the best sunken box of `count` sizes."""
    axes = len(points.coordinates)
    side = math.ceil(points.used.size ** (1 / axes))
    slots = [
        _slots_by_rank(x, extent, points.used) if axes == 1 else _slots_by_value(x, extent, side)
        for x, extent in zip(points.coordinates, points.extents, strict=True)
    ]
    totals = _running_totals(slots, side, points.used, remainder)

    def best_places(size: Array) -> Array:
        # Boxes may hang half over an edge, as peaks do.
        starts = jnp.arange(side, dtype=jnp.int32) - size // 2
        first, last = jnp.maximum(starts, 0), jnp.minimum(starts + size, side)
        sums = totals
        for axis in range(axes):
            sums = [_take(one, last, axis) - _take(one, first, axis) for one in sums]
        merits = merit_from_sums(sums[0], sums[1], sums[2:])
        merits = merits.ravel()
        return jnp.stack([lax.argmax(merits, 0, jnp.int32), lax.argmin(merits, 0, jnp.int32)])

    def extents_of(box: tuple[Array, Array]) -> list[Extent]:
        place, size = box
        places = (place,) if axes == 1 else (lax.div(place, np.int32(side)), place % side)
        return [
            _between(x, extent, points.used, slot, side, place - size // 2, size)
            for x, extent, slot, place in zip(
                points.coordinates, points.extents, slots, places, strict=True
            )
        ]

    sizes = np.geomspace(1, max(LARGEST_BOX * side, 1), count).round()
    sizes = np.maximum(sizes, np.arange(count) + 1).astype(np.int32)
    return lax.map(extents_of, (lax.map(best_places, sizes).ravel(), sizes.repeat(2)))


def best_step(x: Array, extent: Extent, used: Array, remainder: Remainder, rises: bool) -> Extent:
    """The gap between two points in which a sharp step from 0, or to 0, fits best."""
    slot = _slots_by_rank(x, extent, used)
    totals = _running_totals([slot], x.size, used, remainder)
    sums = [one[-1] - one if rises else one for one in totals]
    merits = merit_from_sums(sums[0], sums[1], sums[2:])
    place = lax.argmax(jnp.abs(merits), 0, jnp.int32)
    return _between(x, extent, used, slot, x.size, place, 0)


def _take(totals: Array, index: Array, axis: int) -> Array:
    return jnp.take(totals, index, axis, mode="clip")


def _slots_by_value(x: Array, extent: Extent, count: int) -> Array:
    return _slot_of((x - extent.low) * ((count - 1) / extent.span) + 0.5, count)


def _slot_of(position: Array, count: int) -> Array:
    return jnp.clip(position.astype(jnp.int32), 0, count - 1)


def _slots_by_rank(x: Array, extent: Extent, used: Array) -> Array:
    """Roughly each point's rank, by equalising a histogram, since a kernel cannot sort."""
    count = x.size
    State = tuple[Array, Array, Array, Array]

    def histogram(position: Array) -> Array:
        return jnp.zeros_like(x).at[_slot_of(position, count)].add(used.astype(x.dtype))

    def is_crowded(state: State) -> Array:
        passes, _, heights, before = state
        return (passes < MOST_PASSES) & (jnp.max(heights) > 2) & (jnp.max(heights) < before)

    def spread(state: State) -> State:
        passes, position, heights, _ = state
        slot = _slot_of(position, count)
        position = jnp.cumsum(heights)[slot] - heights[slot] * (slot + 1 - position)
        return passes + 1, position, histogram(position), jnp.max(heights)

    # The lowest point starts at 0, so that those crowded against it keep their digits.
    position = (x - extent.low) * ((count - 0.5) / extent.span)
    start = jnp.int32(0), position, histogram(position), jnp.asarray(jnp.inf, x.dtype)
    return _slot_of(lax.while_loop(is_crowded, spread, start)[1], count)


def _running_totals(
    slots: list[Array], side: int, used: Array, remainder: Remainder
) -> list[Array]:
    """The sums, over all earlier slots, of the residual, of 1, and of each vector of the basis."""

    def running_total(values: Array) -> Array:
        totals = jnp.zeros((side + 1,) * len(slots), values.dtype)
        totals = totals.at[tuple(slot + 1 for slot in slots)].add(values)
        for axis in range(len(slots)):
            totals = jnp.cumsum(totals, axis)
        return totals

    residual = remainder.residual
    return [running_total(one) for one in (residual, used.astype(residual.dtype), *remainder.basis)]


def _between(
    x: Array, extent: Extent, used: Array, slot: Array, side: int, start: Array, size: Array | int
) -> Extent:
    """From the last point before a window of slots to the first point after it."""
    low = jnp.max(jnp.where(used & (slot < start), x, extent.low))
    high = jnp.min(jnp.where(used & (slot >= start + size), x, extent.high))
    # Beyond the edges, the points are taken to go on at the same pace.
    before = jnp.maximum(1 - start, 0).astype(x.dtype)
    after = jnp.maximum(start + size + 1 - side, 0).astype(x.dtype)
    pace = (high - low) / jnp.maximum(size + 1 - before - after, 1)
    return Extent(low - before * pace, high - low + (before + after) * pace)
