"""Features of JAX that a solve cannot hold, refused by name before they fail obscurely.

A solve is one primitive, so a transformation round it never sees the objective's equations.
"""

import jax
from jax.ref import AbstractRef

from jaxbound._core.program import Program


def refuse_unsupported(program: Program) -> None:
    jaxpr = program.jaxpr
    if any(isinstance(variable.aval, AbstractRef) for variable in jaxpr.invars):
        raise TypeError(
            "the function uses a jax.new_ref that was made outside it, which a solve cannot hold; "
            "read it before the solve and pass the array, ref[...], and return with has_aux "
            "whatever you would write"
        )
    if not jaxpr.effects:
        return
    if any(
        one.primitive.name == "check" and not one.params["debug"] for one in program.equations()
    ):
        raise TypeError(
            "the function calls checkify.check, which cannot report from inside a solve; return "
            "NaN at a bad point, which shortens the step, or check the result after the solve"
        )
    # Only the effect of a collective has a name. Over the axes of a `shard_map` it works.
    axes = {effect.name for effect in jaxpr.effects if hasattr(effect, "name")}
    if mapped := axes - set(jax.sharding.get_abstract_mesh().manual_axes):
        raise TypeError(
            f"the function uses the vmap axis named {', '.join(sorted(map(repr, mapped)))}, but "
            "the problems of a batch are solved independently; call lax.psum, lax.axis_index and "
            "the like before the solve and pass the value, or put the vmap inside the function"
        )
