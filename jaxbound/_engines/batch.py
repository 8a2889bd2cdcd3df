"""The problems that `vmap` has put into one solve, and where their operands are."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._engines.lane_rules import Lanes

# Part of the key of each of JAX's caches, so that none of them hides a change.
requested_lanes = jax.make_user_context(None)


@dataclass(frozen=True)
class Batch:
    """The axes that nested `vmap`s have added, outermost first.

    Attributes:
        axes: For each operand, the batch axes that it has, which lead its shape in order.
        lanes: The width of the pool, if the user has set one.
        on_cpu: Whether it is being lowered for a CPU; if not known, the default backend decides.
        has_kernels: Whether it is being lowered where a solve can be one kernel.
        is_share: Whether it is already one device's share of a larger batch.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    lanes: int | None = None
    on_cpu: bool | None = None
    has_kernels: bool = False
    is_share: bool = False

    def wrapped(self, size: int, mapped: list[bool]) -> "Batch":
        """The batch under one more `vmap`."""
        axes = tuple(
            (0,) * is_mapped + tuple(axis + 1 for axis in old)
            for is_mapped, old in zip(mapped, self.axes, strict=True)
        )
        return replace(self, shape=(size, *self.shape), axes=axes)

    def one_problem(self, operands: list[Any]) -> list[Any]:
        """The shapes of one problem's operands."""
        return [
            jax.ShapeDtypeStruct(aval.shape[len(axes) :], aval.dtype, weak_type=aval.weak_type)
            for aval, axes in zip(map(jax.typeof, operands), self.axes, strict=True)
        ]

    def take(self, operands: list[Any], problems: Array) -> list[Any]:
        """The operands of one numbered problem, or of several. Shared ones are left alone."""
        position = [
            lax.rem(
                lax.div(problems, jnp.int32(math.prod(self.shape[axis + 1 :]))), jnp.int32(size)
            )
            for axis, size in enumerate(self.shape)
        ]

        def gather(operand: Any, axes: tuple[int, ...]) -> Array:
            rows = jnp.asarray(operand).at[tuple(position[axis] for axis in axes)]
            return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)

        return [
            gather(operand, axes) if axes else operand
            for operand, axes in zip(operands, self.axes, strict=True)
        ]

    def load(self, operands: list[Any], problems: Array) -> list[Any]:
        """`take`, with the problems as lanes."""
        return [
            Lanes(jnp.moveaxis(taken, 0, -1)) if axes else taken
            for taken, axes in zip(self.take(operands, problems), self.axes, strict=True)
        ]
