"""First derivatives by JAX's autodiff, in the mode that a function allows."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.fingerprint import Keyed, hoist_literals, program_fingerprint
from jaxbound._core.program import Program
from jaxbound._core.stencil import Spacing
from jaxbound._core.varying import unit_vectors, vary, varying_axes
from jaxbound._core.zeros import along_unit_vectors
from jaxbound._evaluate.limits import with_limits

# Samples and tangents go through the function this many at a time, which bounds the memory.
CHUNK = 32
# Every kernel writes out a few tangents, and one that is asked to writes out up to the most.
_FEW_TANGENTS, _MOST_TANGENTS = 4, 64

# From the constants and x to `(output, (aux, supplied columns))`.
Call = Callable[[list[Any], Array], Any]


class Outputs(NamedTuple):
    """A flat output, and where asked for, its transposed Jacobian."""

    output: Array
    columns: Array | None
    aux: Any
    spacing: Spacing | None = None


def by_autodiff(call: Callable[[Array], Any], mode: str, x: Array) -> Outputs:
    if mode == "jvp":
        forward = partial(_forward, call)
        is_marked = _FEW_TANGENTS < x.size <= _MOST_TANGENTS
        aux, output, columns = (along_unit_vectors(forward) if is_marked else forward)(x)
        return Outputs(output, columns, aux)
    output, pull_back, (aux, _) = jax.vjp(call, x, has_aux=True)
    if output.ndim == 0:
        columns = pull_back(jnp.ones_like(output))[0][:, None]
    else:
        (columns,) = jax.vmap(pull_back, out_axes=1)(unit_vectors(output))
    return Outputs(output.ravel(), columns, aux)


def _forward(call: Callable[[Array], Any], x: Array) -> tuple[Any, Array, Array]:
    output, push_forward, (aux, _) = jax.linearize(call, x, has_aux=True)
    if x.size <= _MOST_TANGENTS:
        columns = jax.vmap(push_forward)(unit_vectors(x))
    else:
        columns = each_variable(x, lambda chosen: push_forward(_as_tangent(chosen, x)))
    return aux, output.ravel(), columns.reshape(x.size, -1)


def shared_autodiff(
    program: Program, constants: list[Any], mode: str
) -> Callable[[Array], Outputs]:
    """Differentiating is most of the cost of a repeated call, so functions of one form share it."""
    general, literals = hoist_literals(program)
    key = program_fingerprint(general)
    zeros = tuple(bool(np.all(literal == 0)) for literal in literals)
    return partial(_jitted_autodiff(Keyed(key, general), mode, zeros), literals + constants)


@lru_cache(maxsize=64)
def _jitted_autodiff(
    program: Keyed[Program], mode: str, zeros: tuple[bool, ...]
) -> Callable[[list[Any], Array], Outputs]:
    call = with_limits(program.value, zeros)
    return jax.jit(lambda constants, x: by_autodiff(partial(call, constants), mode, x))


def can_share(program: Program) -> bool:
    """A fingerprint sees neither the Python functions of a derivative's rules nor a mesh's use."""
    types: list[Any] = [variable.aval for variable in program.jaxpr.invars]
    return all(aval.sharding.mesh.empty for aval in types if hasattr(aval, "sharding")) and not any(
        _has_rules(equation.primitive.name) or equation.primitive.name.startswith("jaxbound_")
        for equation in program.equations()
    )


def each_variable(x: Array, function: Callable[[Array], Array]) -> Array:
    """Stack `function(mask)` over the masks that pick one variable."""
    index = jnp.arange(x.size, dtype=jnp.int32)
    if x.size <= CHUNK:
        return jax.vmap(lambda one: function(index == one))(index)
    return lax.map(lambda one: function(index == one), index, batch_size=CHUNK)


def _as_tangent(chosen: Array, x: Array) -> Array:
    return vary(chosen.astype(x.dtype), varying_axes(x))


def may_lack_a_mode(program: Program) -> bool:
    """Whether JAX may refuse it one mode of autodiff, or a second derivative."""
    names = program.primitives() - {"custom_jvp_call"}
    return any(name in ("while", "pure_callback", "ffi_call") or _has_rules(name) for name in names)


def only_mode(program: Program, constants: list[Any], x: Any) -> str | None:
    """The mode of autodiff that the function allows, if it rules one out."""
    for mode, other in ("jvp", "vjp"), ("vjp", "jvp"):
        try:
            jax.eval_shape(partial(by_autodiff, lambda x: _summed(program(constants, x)), mode), x)
        except (NotImplementedError, TypeError, ValueError):
            return other
    return None


def _summed(returned: Any) -> Any:
    return jnp.sum(returned[0]), (None, None)


def _has_rules(primitive: str) -> bool:
    """Whether it may be differentiated by Python functions that come with each equation."""
    return primitive.startswith(("custom_", "call_hi_primitive"))
