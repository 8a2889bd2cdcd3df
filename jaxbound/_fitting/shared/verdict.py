"""What the verifier cannot know of a shared variable whose effect the curves' own take away."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of
from jaxbound._core.status import NO_EFFECT, STALL_CAUSE, Cause, Status, status_of
from jaxbound._engines.machine import Outcome
from jaxbound._linalg.triangular import diagonal


def reviewed(problem: Problem, found: Outcome, best_rank: Array) -> Outcome:
    """Such a variable is redundant if it has always been so, unless large terms cancel.

    To the verifier a redundant one is on a plateau, since far enough away the curves cannot make up
    for it. And it takes for level a valley in which their terms grow until rounding hides its fall.
    """
    complement, cause = found.extras.aux, found.details.get(STALL_CAUSE, jnp.int32(Cause.NONE))
    effects = complement.squares * problem.magnitudes(found.x) ** 2
    has_effect = effects > problem.eps * jnp.abs(found.value)
    is_free = found.multipliers.active_bounds == 0
    is_taken = jnp.any(is_free & has_effect & (diagonal(complement.factor) == 0))
    is_level = found.details.get(NO_EFFECT, False)
    is_redundant = (
        (is_taken & ~complement.cancels & (cause == int(Cause.PLATEAU)))
        & jnp.all(has_effect | ~jnp.asarray(is_level))
        & (complement.rank == best_rank)
        & (found.optimality <= jnp.maximum(problem.tol, problem.eps**0.5))
    )
    is_hidden = is_taken & complement.cancels & (found.status == int(Status.CONVERGED))
    cases = (is_redundant, Status.CONVERGED), (is_hidden, Status.STALLED)
    causes = (is_redundant, jnp.int32(Cause.NONE)), (is_hidden, jnp.int32(Cause.PRECISION))
    details = {STALL_CAUSE: first_of(*causes, otherwise=cause), NO_EFFECT: is_free & is_level}
    return replace(found, status=status_of(*cases, otherwise=found.status), details=details)
