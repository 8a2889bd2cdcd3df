"""A user's function of the flat variables, and each way of getting its derivatives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.fingerprint import Keyed, fingerprint, hoist_literals
from jaxbound._core.program import Program, trace
from jaxbound._core.request import Request
from jaxbound._core.stencil import Spacing, Stencil
from jaxbound._core.varying import is_inside_shard_map, unit_vectors, vary, varying_axes
from jaxbound._evaluate.in_advance import with_callbacks_in_advance
from jaxbound._evaluate.integers import without_wrapping
from jaxbound._evaluate.limits import with_limits

# Samples and tangents go through the function this many at a time, which bounds the memory.
_CHUNK = 32
_UNTRACEABLE = (
    "JAX cannot trace {}. Write it with jax.numpy in place of NumPy and math, and with "
    "jnp.where in place of if; or wrap it in jaxbound.black_box, which is far slower."
)


class Outputs(NamedTuple):
    """A flat output, and where asked for, its transposed Jacobian."""

    output: Array
    columns: Array | None
    aux: Any
    spacing: Spacing | None = None


@dataclass(frozen=True)
class Function:
    """A function that was traced once, or a black box.

    Attributes:
        call: Returns `(output, (aux, supplied columns))`. `None` for a black box.
        shape: That of the output.
        can_pull_back: Whether the gradient of a sum can be had without the Jacobian.
        autodiff: The outputs with their Jacobian, unless that is supplied.
    """

    call: Callable[[Array], Any] | None
    shape: tuple[int, ...]
    can_pull_back: bool = False
    autodiff: Callable[[Array], Outputs] | None = None

    @staticmethod
    def trace(
        call: Callable[[Array], Any],
        x: Any,
        mode: str | None,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> "Function":
        def traceable(x: Array) -> Any:
            output, (aux, columns) = call(x)
            return jnp.asarray(output), (aux, None if columns is None else jnp.asarray(columns))

        with explaining_untraceable("the function"):
            program, constants = trace(traceable, x)
        program, constants = without_wrapping(*with_callbacks_in_advance(program, constants, x), x)
        only_mode = mode or _only_mode(program, constants, x)
        output = program.output[0]
        is_tall = output.shape != () and x.size <= 2 * output.size
        mode = only_mode or ("jvp" if is_tall else "vjp")
        # Inside `shard_map` the type of x is not settled yet, so the program cannot be reused.
        is_settled = not is_inside_shard_map()

        def traced(x: Array) -> Any:
            own = (program, constants) if is_settled else without_wrapping(*trace(traceable, x), x)
            return with_limits(own[0])(own[1], x)

        autodiff = None if mode == "supplied" else partial(_by_autodiff, traced, mode)
        if autodiff and is_settled and _can_share(program):
            general, literals = hoist_literals(program)
            key = fingerprint(general.jaxpr), jax.tree.structure(general.output)
            zeros = tuple(bool(np.all(literal == 0)) for literal in literals)
            shared = _shared_autodiff(Keyed(key, general), mode, zeros)
            autodiff = partial(shared, literals + constants)
        return Function(traced, output.shape, only_mode in (None, "vjp"), autodiff)

    def value(self, request: Request) -> Outputs:
        if request.replies is not None:
            return Outputs(request.replies.output, request.replies.columns, None)
        assert self.call is not None
        output, (aux, columns) = self.call(request.x)
        return Outputs(output.ravel(), columns, aux)

    def with_jacobian(self, request: Request) -> Outputs:
        if request.stencil is not None:
            return self._by_differences(request, request.stencil)
        return self.value(request) if self.autodiff is None else self.autodiff(request.x)

    def _by_differences(self, request: Request, stencil: Stencil) -> Outputs:
        x, centre = request.x, self.value(request)
        if request.replies is None:
            samples, cost = self._sample(x, stencil, centre.output), 1 + stencil.sides * x.size
        else:
            assert request.replies.samples is not None
            samples, cost = request.replies.samples, request.replies.calls
        columns, spacing = stencil.differentiate(x, centre.output, samples, cost)
        return centre._replace(columns=columns, spacing=spacing)

    def _sample(self, x: Array, stencil: Stencil, centre: Array) -> Array:
        def sample_side(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            side, samples = carry
            moved = jnp.where(side == 0, stencil.coordinates[0], stencil.coordinates[1])
            outputs = _each_variable(
                x, lambda chosen: self.value(Request(jnp.where(chosen, moved, x))).output
            )
            is_side = lax.broadcasted_iota(jnp.int32, samples.shape, 0) == side
            return side + 1, jnp.where(is_side, outputs[None], samples)

        start = jnp.int32(0), lax.broadcast(centre, (2, x.size))
        return lax.while_loop(lambda carry: carry[0] < stencil.sides, sample_side, start)[1]


@contextmanager
def explaining_untraceable(name: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.args = (f"{_UNTRACEABLE.format(name)}\n{error}",)
        raise


def _by_autodiff(call: Callable[[Array], Any], mode: str, x: Array) -> Outputs:
    if mode == "jvp":
        output, push_forward, (aux, _) = jax.linearize(call, x, has_aux=True)
        if x.size <= _CHUNK:
            columns = jax.vmap(push_forward)(unit_vectors(x))
        else:
            columns = _each_variable(x, lambda chosen: push_forward(_as_tangent(chosen, x)))
        return Outputs(output.ravel(), columns.reshape(x.size, -1), aux)
    output, pull_back, (aux, _) = jax.vjp(call, x, has_aux=True)
    if output.ndim == 0:
        columns = pull_back(jnp.ones_like(output))[0][:, None]
    else:
        (columns,) = jax.vmap(pull_back, out_axes=1)(unit_vectors(output))
    return Outputs(output.ravel(), columns, aux)


@lru_cache(maxsize=64)
def _shared_autodiff(
    program: Keyed[Program], mode: str, zeros: tuple[bool, ...]
) -> Callable[[list[Any], Array], Outputs]:
    """Differentiating is most of the cost of a repeated call, so functions of one form share it."""
    call = with_limits(program.value, zeros)
    return jax.jit(lambda constants, x: _by_autodiff(partial(call, constants), mode, x))


def _can_share(program: Program) -> bool:
    """A fingerprint sees neither the Python functions of a derivative's rules nor a mesh's use."""
    types: list[Any] = [variable.aval for variable in program.jaxpr.invars]
    return all(aval.sharding.mesh.empty for aval in types if hasattr(aval, "sharding")) and not any(
        _has_rules(equation.primitive.name) or equation.primitive.name.startswith("jaxbound_")
        for equation in program.equations()
    )


def _each_variable(x: Array, function: Callable[[Array], Array]) -> Array:
    """Stack `function(mask)` over the masks that pick one variable."""
    index = jnp.arange(x.size, dtype=jnp.int32)
    if x.size <= _CHUNK:
        return jax.vmap(lambda one: function(index == one))(index)
    return lax.map(lambda one: function(index == one), index, batch_size=_CHUNK)


def _as_tangent(chosen: Array, x: Array) -> Array:
    return vary(chosen.astype(x.dtype), varying_axes(x))


def _only_mode(program: Program, constants: list[Any], x: Any) -> str | None:
    """The mode of autodiff that the function allows, if it rules one out."""
    names = program.primitives()
    # A trial costs as much as the derivative, so it is left out where it cannot fail.
    if not any(name == "while" or _has_rules(name) for name in names - {"custom_jvp_call"}):
        return None
    for mode, other in ("jvp", "vjp"), ("vjp", "jvp"):
        try:
            jax.eval_shape(partial(_by_autodiff, lambda x: _summed(program(constants, x)), mode), x)
        except (NotImplementedError, TypeError, ValueError):
            return other
    return None


def _summed(returned: Any) -> Any:
    return jnp.sum(returned[0]), (None, None)


def _has_rules(primitive: str) -> bool:
    """Whether it may be differentiated by Python functions that come with each equation."""
    return primitive.startswith(("custom_", "call_hi_primitive"))
