"""Derivatives in both modes, to the second order, of a function that JAX differentiates in one.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a rule that calls the host
no second derivative. The function's value and Jacobian are computed as ever, and then given rules.
Where a mode is closed, these use the symmetry of second derivatives to work in the other. No rule
is traced until the solve is differentiated.

A function here takes a list of inputs, of which x is the last. `places` number those that vary.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from jaxbound._core.program import can_trace
from jaxbound._core.varying import unit_vectors, vary, varying_axes
from jaxbound._evaluate.extrapolation import Reach, slope_by_differences
from jaxbound._evaluate.linear_map import define_derivative, linear_map
from jaxbound._linalg.products import dot

Arrays = list[Any]
Places = tuple[int, ...]
OfInputs = Callable[[Arrays], Arrays]

_AT_ONCE = 32


def is_real(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def with_rule(tangents: Callable[..., Arrays], values: Arrays, inputs: Arrays, *rest: Any) -> Any:
    """The `values`, with `tangents(values, inputs, changes by place, *rest)` as their own."""

    @jax.custom_jvp
    def same(values: Arrays, *_: Any) -> Arrays:
        return values

    def rule(primals: Any, changes: Any) -> Any:
        given = {
            place: change
            for place, change in enumerate(changes[1])
            if not isinstance(change, SymbolicZero) and is_real(change)
        }
        values = same(*primals)
        if not given:
            return values, list(map(jnp.zeros_like, values))
        return values, tangents(values, primals[1], given, *primals[2:])

    same.defjvp(rule, symbolic_zeros=True)
    return same(values, inputs, *rest)


class _Modes:
    """Which modes of autodiff a function allows, for inputs of the types of `like`."""

    def __init__(self, function: OfInputs, like: Arrays) -> None:
        self.function, self.like = jax.jit(function), list(map(jax.typeof, like))
        self.has_forward, self.has_reverse = cache(self._has_forward), cache(self._has_reverse)

    def push(self, places: Places, inputs: Arrays, changes: Arrays) -> Arrays:
        function, moving = _of_some(self.function, inputs, places)
        return jax.jvp(function, (moving,), (changes,))[1]

    def pull(self, places: Places, inputs: Arrays, weights: Arrays) -> Arrays:
        """The gradient of the weighted sum of the outputs."""
        function, moving = _of_some(self.function, inputs, places)
        if self.has_reverse(places):
            return jax.vjp(function, moving)[1](weights)[0]
        return _transposed(partial(self.push, places, inputs), moving, weights)

    @cached_property
    def has_both(self) -> bool:
        """In every input, since a further derivative may vary others."""
        kinds = enumerate(one.dtype for one in self.like)
        places = tuple(place for place, kind in kinds if jnp.issubdtype(kind, jnp.inexact))
        return self.has_reverse(places) and self.has_forward(places)

    def _has_forward(self, places: Places) -> bool:
        def trial(inputs: Arrays) -> Any:
            changes = [inputs[place][None] for place in places]
            # JAX refuses the tangent of a `custom_vjp` only when it is transformed or run.
            return jax.vmap(partial(self.push, places, inputs))(changes)

        return can_trace(trial, self.like)

    def _has_reverse(self, places: Places) -> bool:
        def trial(inputs: Arrays) -> Any:
            outputs, pull_back = jax.vjp(*_of_some(self.function, inputs, places))
            return pull_back(outputs)

        return can_trace(trial, self.like)


class FirstOrder(_Modes):
    """The tangents of a function's outputs."""

    def tangents(self, outputs: Arrays, inputs: Arrays, changes: dict[int, Array]) -> Arrays:
        places, given = tuple(changes), list(changes.values())
        if self.has_both:
            return self.push(places, inputs, given)
        push, pull = partial(self._push, places), partial(self.pull, places)
        return linear_map(push, pull, partial(self.has_forward, places), inputs, given, outputs)

    def _push(self, places: Places, inputs: Arrays, changes: Arrays) -> Arrays:
        if self.has_forward(places):
            return self.push(places, inputs, changes)
        outputs, pull_back = jax.vjp(*_of_some(self.function, inputs, places))

        def pull(weights: Arrays) -> Arrays:
            return pull_back(weights)[0]

        def twice_in_reverse() -> Arrays:
            return jax.vjp(pull, outputs)[1](changes)[0]

        if can_trace(twice_in_reverse):
            return twice_in_reverse()
        _require_own_copies(places, inputs)
        return _transposed(pull, outputs, changes)


class SecondOrder(_Modes):
    """The tangent of the transposed Jacobian, `columns`, of a function with one flat `output`.

    All comes from the *bend* of a weighted sum of the output: how its gradient with respect to the
    inputs changes along a direction of x.
    """

    def __init__(self, columns: OfInputs, output: OfInputs, like: Arrays) -> None:
        super().__init__(columns, like)
        self._first, self._x = _Modes(output, like), len(like) - 1
        self._bend = cache(self._choose_bend)

    def tangents(
        self, columns: Arrays, inputs: Arrays, changes: dict[int, Array], reach: Reach
    ) -> Arrays:
        places, given = tuple(changes), list(changes.values())
        if self.has_both:
            return self.push(places, inputs, given)
        push, pull = partial(self._push, places), partial(self._pull, places)
        is_forward = partial(self.has_forward, places)
        return linear_map(push, pull, is_forward, [*inputs, *reach], given, columns)

    def _push(self, places: Places, given: Arrays, changes: Arrays) -> Arrays:
        inputs = given[: len(self.like)]
        if self.has_forward(places):
            return self.push(places, inputs, changes)
        (output,) = self._first.function(inputs)
        if places != (self._x,):
            _require_own_copies(places, inputs)
            like = jnp.broadcast_to(output, (inputs[-1].size, output.size))
            return _transposed(partial(self._pull, places, given), [like], changes)
        bend = partial(self._bend(places), given, changes[0])
        return [_each(bend, unit_vectors(output))[0].T]

    def _pull(self, places: Places, given: Arrays, cotangents: Arrays) -> Arrays:
        (weights,) = cotangents
        if len(weights) <= len(weights.T):
            pairs = unit_vectors(weights[:, 0]), weights
        else:
            pairs = weights.T, unit_vectors(weights[0])
        bend = partial(self._bend(places), given)
        return [terms.sum(axis=0) for terms in _each(lambda pair: bend(*pair), pairs)]

    def _choose_bend(self, places: Places) -> Callable[[Arrays, Array, Array], Arrays]:
        """The first way that JAX can take. Callbacks may have to be called one at a time."""
        differenced = partial(self._bend_by_differences, places)
        ways = [partial(way, places) for way in (self._bend_forward, self._bend_in_reverse)]

        def trial(way: Any, inputs: Arrays) -> Any:
            x, (output,) = inputs[-1], self._first.function(inputs)
            return jax.vmap(partial(way, [*inputs, x, x, x]))(x[None], output[None])

        for way in map(jax.jit, [*ways, differenced]):
            if can_trace(partial(trial, way), self.like):
                return way
        return sequential_vmap(differenced)

    def _gradient(self, places: Places, given: Arrays, weights: Array, x: Array) -> Arrays:
        return self._first.pull(places, [*given[: self._x], x], [weights])

    def _bend_forward(self, places: Places, given: Arrays, way: Array, weights: Array) -> Arrays:
        gradient = partial(self._gradient, places, given, weights)
        return jax.jvp(gradient, (given[self._x],), (way,))[1]

    def _bend_in_reverse(self, places: Places, given: Arrays, way: Array, weights: Array) -> Arrays:
        def slope(inputs: Arrays) -> Array:
            return dot(way, self._first.pull((self._x,), inputs, [weights])[0])

        function, moving = _of_some(slope, given[: len(self.like)], places)
        value, pull_back = jax.vjp(function, moving)
        return pull_back(jnp.ones_like(value))[0]

    def _bend_by_differences(
        self, places: Places, given: Arrays, way: Array, weights: Array
    ) -> Arrays:
        _require_own_copies(places, given[: len(self.like)])
        gradient = partial(self._gradient, places, given, weights)
        return slope_by_differences(gradient, given[self._x], way, Reach(*given[len(self.like) :]))


def _of_some(function: Callable[[Arrays], Any], inputs: Arrays, places: Places) -> tuple[Any, Any]:
    """The function of the inputs at `places` alone, and those inputs."""

    def of_some(moving: Arrays) -> Any:
        changed = dict(zip(places, moving, strict=True))
        return function([changed.get(place, one) for place, one in enumerate(inputs)])

    return of_some, [jnp.asarray(inputs[place]) for place in places]


def _transposed(linear: OfInputs, like: Arrays, weights: Arrays) -> Arrays:
    """The transpose of a map from arrays `like` these, for one application to each entry."""

    def entry(place: int, index: Array) -> Any:
        array = like[place]
        unit = (jnp.arange(array.size, dtype=index.dtype) == index).astype(array.dtype)
        units = list(map(jnp.zeros_like, like))
        units[place] = vary(unit.reshape(array.shape), varying_axes(array))
        terms = [jnp.sum(a * b) for a, b in zip(linear(units), weights, strict=True)]
        return sum(_over_devices(term.astype(array.dtype), array) for term in terms)

    return [
        _each(partial(entry, place), jnp.arange(array.size, dtype=jnp.int32)).reshape(array.shape)
        for place, array in enumerate(like)
    ]


def _over_devices(term: Array, array: Array) -> Array:
    """Inside `shard_map`, the cotangent of an `array` that devices share is the sum of theirs."""
    sharing = varying_axes(term) - varying_axes(array)
    return vary(lax.psum(term, tuple(sharing)) if sharing else term, varying_axes(array))


def _require_own_copies(places: Places, inputs: Arrays) -> None:
    """Reverse mode sums over the devices that share an input, and their parts are needed apart."""
    for place in places:
        if axes := varying_axes(inputs[-1]) - varying_axes(inputs[place]):
            raise NotImplementedError(
                "JAX lacks a derivative of the solve's function, so each device of the shard_map "
                "needs its own copy of what is differentiated: before the solve, set "
                f'value = jax.lax.pcast(value, {tuple(axes)}, to="varying")'
            )


def _each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`vmap` in bounded memory. A single row is not mapped, which a callback may not allow."""
    count = len(jax.tree.leaves(rows)[0])
    if count == 1:
        return jax.tree.map(lambda one: one[None], function(jax.tree.map(lambda v: v[0], rows)))
    if count <= _AT_ONCE:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=_AT_ONCE)


def _of_linear_map(function: OfInputs, results: Arrays, inputs: Arrays, changes: Any) -> Arrays:
    return FirstOrder(function, inputs).tangents(results, inputs, changes)


define_derivative(_of_linear_map)
