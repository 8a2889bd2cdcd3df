"""The curves of a global fit, each prepared as for a fit of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._api.setup import Setup
from jaxbound._api.variables import Variables
from jaxbound._core.layout import Layout
from jaxbound._core.options import is_traced, library_for
from jaxbound._engines.eager import each_problem_with
from jaxbound._engines.machine import Machine, Task
from jaxbound._evaluate.residuals import ResidualObjective
from jaxbound._fitting.estimator import Estimator, Options, count_varied
from jaxbound._fitting.inputs import Inputs
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import is_marked, map_marked, marked_in
from jaxbound._fitting.shared.division import Division
from jaxbound._fitting.shared.elimination import with_curvature

Prepare = Callable[[Inputs], tuple[Estimator, ResidualObjective, Any]]


class Description(NamedTuple):
    """What a curve's result needs besides its outcome. The `Parameters` are no pytree."""

    bare: Parameters
    whole: Variables
    fixed: Any
    where: Any

    @property
    def parameters(self) -> Parameters:
        return replace(self.bare, whole=self.whole, fixed=self.fixed)


class Gathered(NamedTuple):
    """All the curves, with a mark on each array that differs among them.

    Attributes:
        layout: That of a curve's variables.
        machine: With the `task`, a curve's solve of all its variables.
        shared: The start and the limits of the shared variables.
        varied: How many of a curve's own variables have room to move.
        counts: Whether its data give it a say in the shared start and limits.
    """

    options: Options
    layout: Layout
    division: Division
    machine: Machine
    task: Task
    description: Description
    shared: Variables
    varied: Any
    counts: Any


def gather(prepare: Prepare, batch: tuple[int, ...], inputs: Inputs) -> Gathered | None:
    """`None` if no parameter is shared."""
    curves = map_marked(partial(_of_one, prepare), batch, inputs)
    if curves is not None and marked_in(inputs.p0):
        common = set(map(id, jax.tree.leaves(inputs.p0, is_leaf=is_marked)))
        passengers = jax.tree.leaves(curves.description.whole.layout.passengers)
        if any(is_traced(one) and id(one) not in common for one in passengers):
            raise ValueError(
                "with shared, the leaves of p0 that are no parameters, such as keys, must be the "
                "same for all curves; pass those that differ in args"
            )
    return curves


def with_default_method(options: Options) -> Options:
    """The user's method and budgets are for the fit's search among the shared variables alone."""
    return replace(options, method=None, max_iter=None, max_evals=None)


def _of_one(prepare: Prepare, inputs: Inputs) -> Gathered | None:
    estimator, objective, valid = prepare(inputs)
    parameters, variables = estimator.parameters, estimator.variables
    if parameters.shared is None:
        return None
    assert objective.data is not None
    division = Division.check(parameters, variables)
    own = division.own_part(variables)
    setup = Setup.check(own, **vars(with_default_method(estimator.options)), warm_start=None)
    machine, task = setup.assemble(partial(with_curvature, objective))
    machine, task = machine.with_literals_hoisted(task)
    bare_task = replace(task, valid_data=valid & parameters.are_valid, constants=[])
    valid, counts = each_problem_with(_validity, (), bare_task, objective.data.magnitude)
    nothing = Variables(parameters.whole.layout, None, None, None, None, None)
    bare = replace(parameters, whole=nothing, fixed=None)
    return Gathered(
        options=estimator.options,
        layout=variables.layout,
        division=division,
        machine=machine,
        task=replace(task, valid_data=valid),
        description=Description(bare, parameters.whole, parameters.fixed, inputs.where),
        shared=division.shared_part(variables),
        varied=count_varied(
            own._replace(
                upper=library_for(own.lower, own.upper).where(division.mask, own.lower, own.upper)
            )
        ),
        counts=counts,
    )


def _validity(task: Task, magnitude: Array) -> tuple[Array, Array]:
    return task.is_valid, task.is_valid & jnp.isfinite(magnitude)
