"""A linear map with a transpose of its own, for a derivative that JAX has in one mode only.

`custom_jvp` needs a rule that JAX can transpose, and `custom_vjp` rules out forward mode.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbound._core.fingerprint import closed_fingerprint
from jaxbound._core.program import Program

# From the arrays that define the map, and those that it is applied to.
Apply = Callable[[list[Any], list[Any]], list[Any]]
# From a function of a list, its results, that list and its changes by place, to the results' own.
Derive = Callable[[Any, list[Any], list[Any], dict[int, Any]], list[Any]]

_map = Primitive("jaxbound_linear_map")
_map.multiple_results = True


@dataclass(frozen=True, eq=False)
class Pair:
    """The two directions. Each is traced only if it is used.

    Attributes:
        is_forward_mode: Whether `push` is plain forward-mode autodiff.
        operands: The types of the arrays that define the map, and then of its arguments.
    """

    push: Apply
    pull: Apply
    is_forward_mode: Callable[[], bool]
    defining: int
    operands: tuple[Any, ...]
    results: tuple[Any, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        return self.push(list(operands[: self.defining]), list(operands[self.defining :]))

    @cached_property
    def _fingerprint(self) -> Hashable:
        try:
            return closed_fingerprint(jax.make_jaxpr(self.__call__)(*self.operands))
        except Exception:  # It only matters if the results are used.
            return self

    def fingerprint(self) -> Hashable:
        return self._fingerprint


def linear_map(
    push: Apply,
    pull: Apply,
    is_forward_mode: Callable[[], bool],
    given: list[Any],
    arguments: list[Any],
    like: list[Any],
) -> list[Any]:
    """`push(given, arguments)`, whose transpose is `pull`. The results have the types of `like`."""
    operands = [*given, *arguments]
    types = (tuple(map(jax.typeof, arrays)) for arrays in (operands, like))
    return _map.bind(*operands, pair=Pair(push, pull, is_forward_mode, len(given), *types))


def define_derivative(derive: Derive) -> None:
    ad.primitive_jvps[_map] = partial(_jvp, derive)


def is_all_forward_mode(program: Program) -> bool:
    maps = (one for one in program.equations() if one.primitive is _map)
    return all(one.params["pair"].is_forward_mode() for one in maps)


def _transpose(cotangents: Sequence[Any], *operands: Any, pair: Pair) -> list[Any]:
    if all(isinstance(one, ad.Zero) for one in cotangents):
        return [None] * len(operands)
    given, arguments = list(operands[: pair.defining]), operands[pair.defining :]
    weights = list(map(ad.instantiate_zeros, cotangents))
    operands, results = (*pair.operands[: len(given)], *pair.results), pair.operands[len(given) :]
    turned = Pair(pair.pull, pair.push, lambda: False, len(given), operands, results)
    pulled = _map.bind(*given, *weights, pair=turned)
    return [None] * len(given) + [
        one if ad.is_undefined_primal(argument) else None
        for one, argument in zip(pulled, arguments, strict=True)
    ]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, pair: Pair) -> tuple[Any, Any]:
    size = next(one.shape[k] for one, k in zip(operands, axes, strict=True) if k is not None)
    mapped = list(axes[: pair.defining])
    arguments = [
        jax.lax.broadcast(one, (size,)) if axis is None else jnp.moveaxis(one, axis, 0)
        for one, axis in zip(operands[pair.defining :], axes[pair.defining :], strict=True)
    ]
    operands = [*operands[: pair.defining], *arguments]
    pair = replace(
        pair,
        push=jax.vmap(pair.push, (mapped, 0)),
        pull=jax.vmap(pair.pull, (mapped, 0)),
        operands=tuple(map(jax.typeof, operands)),
        results=tuple(_with_leading_axis(one, size) for one in pair.results),
    )
    return _map.bind(*operands, pair=pair), [0] * len(pair.results)


def _with_leading_axis(aval: Any, size: int) -> Any:
    sharding = aval.sharding.update(spec=jax.P(None, *aval.sharding.spec))
    return aval.update(shape=(size, *aval.shape), sharding=sharding)


def _jvp(derive: Derive, primals: Sequence[Any], tangents: Sequence[Any], *, pair: Pair) -> Any:
    changes = {k: one for k, one in enumerate(tangents) if not isinstance(one, ad.Zero)}
    results = _map.bind(*primals, pair=pair)
    return results, derive(lambda operands: pair(*operands), results, list(primals), changes)


def _apply(*operands: Any, pair: Pair) -> list[Any]:
    return pair(*operands)


_map.def_impl(_apply)
_map.def_abstract_eval(lambda *_, pair: list(pair.results))
mlir.register_lowering(_map, mlir.lower_fun(_apply))
batching.primitive_batchers[_map] = _batch
ad.primitive_transposes[_map] = _transpose
