"""A jaxbound method as an Optax transformation, for a loop that the user owns."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbound._api.packing import Packed, pack, unpack
from jaxbound._api.setup import Setup
from jaxbound._api.variables import Variables
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.layout import Layout
from jaxbound._core.method import Method
from jaxbound._core.options import as_real
from jaxbound._core.problem import Problem
from jaxbound._core.program import trace
from jaxbound._core.records import when
from jaxbound._core.status import Status
from jaxbound._engines.eager import each_small_problem
from jaxbound._engines.machine import Machine, Run, Task
from jaxbound._evaluate.outputs import Extras

__all__ = ["TransformationState", "transformation"]


# Optax's utilities and Flax's serialisation look inside named tuples, but not dataclasses.
# The decorator adds no method: it lets `dataclasses.replace` work, as it does on a `Result`.
@dataclass(init=False, repr=False, eq=False)
class TransformationState(NamedTuple):  # type: ignore[misc]
    """The state of `transformation`: a named tuple of arrays, with the names of a `Result`.

    Attributes:
        x: The best point so far, in the structure of the parameters. Until there is one, the start.
        fun: The objective there; infinite until there is one.
        status: A `Status` value, which is `RUNNING` until the solve has ended.
        nit: The number of iterations.
        nfev: The number of evaluations taken in.
        memory: What the method remembers, packed. Its contents may differ between versions.
    """

    x: Any
    fun: Array
    status: Array
    nit: Array
    nfev: Array
    memory: Packed

    @property
    def success(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


def transformation(
    method: str | Method[Any], *, lower: Any = None, upper: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Advance `method` by one evaluation with each `update(grads, state, params, value=value)`.

    The objective must be the same function at every update, and the updates must be applied as
    they are. The parameters then stay in the box, visit the points that the method asks for,
    which need not go downhill, and rest at the best one once the solve has ended. An evaluation
    anywhere else, as at a start outside the box, is left out, and its update leads back.

    Args:
        method: A name such as `"bfgs"`, or an instance. For a method that takes no derivatives,
            `grads` may be `None`.
        lower: A scalar, an array or a pytree prefix of the parameters, as for `minimize`.
        upper: Likewise.

    Returns:
        The transformation, whose state is a `TransformationState`.
    """

    def check(params: Any) -> tuple[Layout, Task]:
        layout = _layout_of(params)
        setup = Setup.check(
            Variables.check("params", params, lower, upper, x_scale=None, constraints=None),
            is_black_box=False,
            has_residuals=False,
            derivative=None,
            method=method,
            tol=None,
            max_iter=None,
            max_evals=jnp.inf,
            f_scale=None,
            callback=None,
            history=0,
            warm_start=None,
        )
        return layout, setup.task

    def init(params: Any) -> TransformationState:
        if not jax.tree.leaves(params):  # `optax.tree_map_params` asks so for the structure.
            blank = jnp.zeros(())
            return TransformationState(params, blank, blank, blank, blank, (blank, blank))
        return _begin(*check(params))

    @jax.jit
    def advance(grads: Any, state: TransformationState, params: Any, value: Any) -> Any:
        return _advance(*check(params), grads, state, value)

    def update(
        grads: Any, state: TransformationState, params: Any = None, *, value: Any, **_: Any
    ) -> tuple[Any, TransformationState]:
        if params is None:
            raise ValueError("update needs params: call update(grads, state, params, value=value)")
        return advance(grads, state, params, value)

    return optax.GradientTransformationExtraArgs(init, update)


def _layout_of(params: Any) -> Layout:
    """Updates must match the parameters leaf for leaf, so here a list of scalars stays a list."""
    leaves, structure = jax.tree.flatten(params)
    dtypes = {jnp.result_type(leaf) for leaf in leaves}
    if dtypes not in ({jnp.dtype("float32")}, {jnp.dtype("float64")}):
        found = ", ".join(sorted(map(str, dtypes))) or "nothing"
        raise TypeError(f"params must be all float32 or all float64, but hold {found}")
    return Layout(structure, tuple(map(jnp.shape, leaves)), dtypes.pop())


def _evaluation(x: Array, value: Array, grad: Array) -> Evaluation:
    return Evaluation(x, value, grad, None, jnp.finfo(x.dtype).eps * jnp.abs(value), Extras(None))


def _machine(x: Array) -> Machine:
    """Its objective is never called, and only gives the shapes of an evaluation."""
    objective = trace(lambda x: _evaluation(x, x[0], x), x)[0]
    return Machine(objective, history=0, with_information=False, starts_central=False)


def _state(layout: Layout, run: Run, slack: Array) -> TransformationState:
    """`slack` is how far rounding may have left the parameters from the point asked for."""
    progress = run.progress
    x, memory = layout.unflatten(progress.best.x), pack((run, slack), layout.dtype)
    return TransformationState(
        x, progress.best.value, progress.status, progress.iterations, run.nfev, memory
    )


@partial(jax.jit, static_argnums=0)
def _begin(layout: Layout, task: Task) -> TransformationState:
    return _state(layout, _machine(task.x0).begin(task), jnp.zeros_like(task.x0))


def _advance(
    layout: Layout, task: Task, grads: Any, state: TransformationState, value: Any
) -> tuple[Any, TransformationState]:
    """`task.x0` holds the parameters as they are now."""
    task = jax.tree.map(jnp.asarray, task)
    problem, x = task.problem, task.x0
    shapes = jax.eval_shape(partial(_machine(x).begin, settles=False), task)
    run, slack = unpack("state", state.memory, (shapes, x), layout.dtype)
    value = jnp.asarray(as_real("value", value, x.dtype))
    if value.shape != ():
        raise ValueError(f"value must be a scalar, but has shape {value.shape}")
    needs_grad = task.method.needs is not Needs.VALUE
    if needs_grad and grads is None:
        raise ValueError(f"method {task.method.name!r} needs grads, but they are None")
    grad = layout.flatten("grads", grads) if needs_grad else jnp.zeros_like(x)

    # A sum cannot always land on a bound exactly, but a method must see that it is there.
    query = run.progress.query
    on_bound = (query <= problem.lower) | (query >= problem.upper)
    trial = _evaluation(jnp.where(on_bound, query, problem.clip(x)), value, grad)
    arrived = jnp.all(jnp.abs(x - query) <= slack)
    run = each_small_problem(x.size, _consume, task, run, trial, arrived)

    target = jnp.where(run.running, run.progress.query, run.progress.best.x)
    step = jnp.where(jnp.isfinite(target), _step_inside(problem, x, target), 0)
    slack = 2 * problem.eps * (jnp.abs(step) + jnp.abs(target))
    return layout.unflatten(step), _state(layout, run, slack)


def _consume(task: Task, run: Run, trial: Evaluation, arrived: Array) -> Run:
    consume = partial(_machine(task.x0).consume, task, trial=trial)
    return when(run.running & arrived, consume, run)


def _step_inside(problem: Problem, x: Array, target: Array) -> Array:
    """`target - x`, rounded the other way if adding it to `x` would leave the box."""
    step = target - x
    landing = x + step
    inward = jnp.where(landing < problem.lower, jnp.inf, jnp.full_like(step, -jnp.inf))
    return jnp.where(landing == problem.clip(landing), step, jnp.nextafter(step, inward))
