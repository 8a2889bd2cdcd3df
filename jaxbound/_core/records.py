"""Frozen dataclasses that are pytrees, and branching between them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")

_LARGEST_COPIED = 4096


def static(**options: Any) -> Any:
    """A field that is part of a record's structure, so a new value means a new compilation."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(field, static))
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


@dataclass_transform(frozen_default=True, field_specifiers=(field, static))
def distinct_record(cls: type[T]) -> type[T]:
    """A `record` whose class is part of its structure, for those that are arguments of a `jit`.

    JAX finds the structures of two dataclasses equal if their fields are alike, so its caches can
    take one for the other.
    """
    kind: Any = dataclass(frozen=True)(cls)
    fixed = [one.name for one in fields(kind) if one.metadata.get("static")]
    names = [one.name for one in fields(kind) if one.name not in fixed]

    def flatten(self: T) -> tuple[Any, Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, (cls.__qualname__, *(getattr(self, name) for name in fixed))

    def unflatten(kept: Any, children: Any) -> T:
        return kind(**dict(zip([*fixed, *names], [*kept[1:], *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    return kind


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(
        lambda one, other: one if one is other else jnp.where(condition, one, other),
        if_true,
        if_false,
    )


def first_of(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The value of the first `(condition, value)` whose condition holds."""
    chosen = jnp.asarray(otherwise)
    for condition, value in reversed(cases):
        chosen = jnp.where(condition, value, chosen)
    return chosen


def first_true(mask: Array) -> Array:
    """The mask with only its first true entry left."""
    index = jnp.arange(mask.size, dtype=jnp.int32)
    return index == jnp.min(jnp.where(mask, index, mask.size))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds. A kernel skips the work if no lane needs it."""
    return lax.cond(condition, change, lambda value: value, value)


def when_in_place(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`when`, but large arrays go through a loop of at most one trip, since a branch copies."""
    if all(np.size(leaf) <= _LARGEST_COPIED for leaf in jax.tree.leaves(value)):
        return when(condition, change, value)
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), change(carry[1])),
        (condition, value),
    )[1]


def loop(count: int, body: Callable[[Array, T], T], value: T, *, unroll: bool = False) -> T:
    """`lax.fori_loop` from zero, with a 32-bit counter in either precision."""

    def trip(carry: tuple[Any, T], _: None) -> tuple[tuple[Any, T], None]:
        return (carry[0] + 1, body(*carry)), None

    return lax.scan(trip, (np.int32(0), value), length=count, unroll=unroll)[0][1]
