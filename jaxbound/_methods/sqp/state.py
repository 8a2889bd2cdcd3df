"""The state of SQP."""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import State
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._linalg.products import largest, norm
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.quadratic.basis import Basis
from jaxbound._methods.sqp.filter import Filter
from jaxbound._methods.sqp.tangent import RowScales, Tangent
from jaxbound._methods.stopping import Stagnation, Start, capped_sizes, scales_on_rows


@record
class Forecast:
    """What the subproblem expects of the query.

    Attributes:
        decrease: That of the objective, or while restoring, of the violation.
        is_feasible: Whether the step satisfies the linearised rows.
        reach: The length of the step, beside the radius.
        at_radius: Whether the trust region stops it.
        is_amended: Whether the step has had its second chance: a correction, or a shortening.
    """

    decrease: Array
    is_feasible: Array
    reach: Array
    at_radius: Array
    is_amended: Array


@record
class SqpState(State):
    """All that SQP carries from one evaluation to the next.

    Attributes:
        hessian: That of the Lagrangian.
        is_guess: Whether its scale has yet to be learnt, if it is not exact.
        is_factored: Whether `basis` belongs to it and to the rows' present normals.
        working: The sides of the active limits, without those of the trust region.
        multipliers: For the limits as `Tangent` scales them.
        binding: As in `Polyhedron`.
        violation: The sum of the rows' violations at the best point, in their units.
        is_feasible: Whether that is within their tolerance.
        record: While restoring, the least violation that has been reached, or all but reached.
        radius: The half-width of the trust region, beside the variables' sizes.
        is_restoring: Whether the objective is set aside, to lower the violation.
        was_restoring: Whether it was when the best point was evaluated.
        probes: How many points have been tried around a stationary point of the violation.
        noise: The error in the objective, as far as very short steps have shown it.
        conflict: The limits that keep the violation from falling.
    """

    hessian: Array
    is_guess: Array
    basis: Basis
    is_factored: Array
    working: Array
    multipliers: Array
    binding: Array
    row_scales: RowScales
    violation: Array
    is_feasible: Array
    record: Array
    radius: Array
    filter: Filter
    forecast: Forecast
    is_restoring: Array
    was_restoring: Array
    probes: Array
    start: Start
    stagnation: Stagnation
    noise: Array
    conflict: Array

    def sizes_at(self, problem: Problem, x: Array) -> Array:
        sizes = self.start.sizes_at(x)
        if problem.x_scale is None and problem.has_constant_hessian:
            # It may show a variable to be larger than its start.
            roots = jnp.sqrt(jnp.abs(diagonal(self.hessian)))
            sizes = jnp.maximum(sizes, jnp.where(roots > 0, largest(roots * sizes) / roots, 0))
        return capped_sizes(problem, sizes, x)

    def tangent(self, problem: Problem, point: Evaluation) -> Tangent:
        return Tangent.at(problem, point, self.row_scales)

    def scales(self, problem: Problem) -> Array:
        scales = norm(jnp.where(self.basis.free[:, None], self.basis.directions, 0).T)
        return scales_on_rows(problem, scales, self.sizes_at(problem, self.progress.best.x))
