"""The problems that `vmap` has put into one solve, and where their operands are."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxbound._engines.settings import Settings


@dataclass(frozen=True)
class Batch:
    """The axes that nested `vmap`s have added, outermost first.

    Attributes:
        axes: For each operand, the batch axes that it has, which lead its shape in order.
        is_share: Whether it is already one device's share of a larger batch.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    settings: Settings
    is_share: bool = False

    @property
    def all_axes(self) -> tuple[int, ...]:
        return tuple(range(len(self.shape)))

    @property
    def kernel_axes(self) -> tuple[tuple[int, ...] | None, ...]:
        """With `None` for all of them, so that one kernel serves batches of any rank."""
        return tuple(None if axes and axes == self.all_axes else axes for axes in self.axes)

    def with_axes(self, axes: Iterable[tuple[int, ...]]) -> "Batch":
        """The same batch, for other operands."""
        return replace(self, axes=tuple(axes))

    def as_lanes(self, width: int) -> "Batch":
        """The batch of what `take` gives for so many problems."""
        return replace(self, shape=(width,)).with_axes((0,) if axes else () for axes in self.axes)

    def with_results(self, tree: Any) -> "Batch":
        """The same batch, with the leaves of `tree` as further operands that have every axis."""
        return self.with_axes([*self.axes, *[self.all_axes] * len(jax.tree.leaves(tree))])

    def wrapped(
        self, operands: Sequence[Any], mapped: Sequence[int | None]
    ) -> tuple["Batch", list[Any]]:
        """The batch under one more `vmap`, and the operands with that axis first."""
        pairs = list(zip(operands, mapped, strict=True))
        size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
        axes = [
            (0,) * (axis is not None) + tuple(axis + 1 for axis in old)
            for axis, old in zip(mapped, self.axes, strict=True)
        ]
        leading = [jnp.moveaxis(operand, axis, 0) if axis else operand for operand, axis in pairs]
        return replace(self, shape=(size, *self.shape)).with_axes(axes), leading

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


def fold_vmaps(primitive: Primitive, rule: Callable[..., list[Any]]) -> None:
    """Have `vmap` call `rule(operands, mapped axes, **params)`, whose results have the new axis."""

    def batched(_: Any, operands: Sequence[Any], mapped: Sequence[Any], **params: Any) -> Any:
        if all(axis is None for axis in mapped):
            results = primitive.bind(*operands, **params)
            return results, [None] * len(results)
        results = rule(operands, mapped, **params)
        return results, [0] * len(results)

    batching.fancy_primitive_batchers[primitive] = batched
