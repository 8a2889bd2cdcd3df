"""One solve as the pure stages that every engine runs: begin, evaluate, consume and finish."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.fingerprint import fingerprint, hoist_literals
from jaxbound._core.l1_term import start_for_sizes, subgradient
from jaxbound._core.method import Details, Frame, Method, Progress, State
from jaxbound._core.options import all_positive
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.program import Program, trace
from jaxbound._core.records import record, select, when
from jaxbound._core.request import Request
from jaxbound._core.result import History
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._core.stencil import Stencil
from jaxbound._engines.curved_rows import (
    Linearisation,
    curvature_of_rows,
    jacobian_of_rows,
    on_tangents,
)
from jaxbound._engines.host import Host, host_effects
from jaxbound._engines.refinement import Refinement
from jaxbound._linalg.covariance import (
    Information,
    count_freedoms,
    invert_hessian,
    invert_information,
)


@record
class Task:
    """Every value that a solve depends on: the operands of the primitive."""

    problem: Problem
    x0: Array
    method: Method[Any]
    max_iter: Array
    max_evals: Array
    valid_data: Any
    warm: Details | None
    constants: list[Any]

    @property
    def is_valid(self) -> Array:
        problem = self.problem
        is_valid = (
            self.valid_data
            & self.method.is_valid()
            & jnp.all((problem.lower <= problem.upper) & jnp.isfinite(problem.clip(self.x0)))
            & all_positive(problem.x_scale, problem.f_scale)
            & (problem.tol >= 0)
            & (self.max_iter >= 0)
        )
        if problem.l1 is None:
            return is_valid
        return is_valid & jnp.all((problem.l1 >= 0) & (problem.l1 < jnp.inf))


@record
class Run:
    """A solve under way."""

    state: State
    nfev: Array
    history: History | None
    refinement: Refinement | None

    @property
    def progress(self) -> Progress:
        return self.state.progress

    @property
    def running(self) -> Array:
        return is_running(self.progress.status)

    @property
    def trips(self) -> Array:
        return self.nfev if self.refinement is None else self.refinement.gradients

    def with_progress(self, **changes: Array) -> "Run":
        return replace(self, state=self.state.with_progress(**changes))

    def stopped_if(self, stop: Array) -> "Run":
        status = status_of((stop & self.running, Status.STOPPED), otherwise=self.progress.status)
        return self.with_progress(status=status)


@record
class Outcome:
    """A result over flat vectors.

    Attributes:
        information: For a fit, an `Information`. Until that is concluded, the factor R of JᵀJ,
            if the objective has one, or with nonlinear rows a `Linearisation`.
        smooth_value: With an L1 term, the value without it.
    """

    x: Array
    value: Array
    grad: Array
    extras: Any
    status: Array
    iterations: Array
    nfev: Array
    ngev: Array
    optimality: Array
    multipliers: Multipliers
    information: Any
    history: History | None
    details: Details
    frame: Frame | None = None
    smooth_value: Array | None = None


@dataclass(frozen=True, eq=False)
class Machine:
    """The static part of a solve.

    Attributes:
        objective: Maps a task's constants and a `Request` to an `Evaluation`.
        history: How many iterations to record.
        with_information: Whether to invert JᵀJ, or else the Hessian, at the end.
        starts_central: Whether finite differences, if any, are central from the start.
        observer: Runs on the host after each iteration, and returns whether to stop.
        host: The black boxes that answer requests, if there are any.
        autodiff: If `objective` has no true derivatives, or second ones too, a program with just
            the first, or the reason why there is none.
    """

    objective: Program
    history: int
    with_information: bool
    starts_central: bool
    observer: Callable[[Outcome], bool] | None = None
    host: Host | None = None
    autodiff: Program | str | None = None

    @property
    def exact(self) -> Program:
        """The evaluation with true derivatives, from which the solution gets its own."""
        if isinstance(self.autodiff, str):
            raise TypeError(f"this solve cannot be differentiated: {self.autodiff}")
        return self.objective if self.autodiff is None else self.autodiff

    @property
    def calls_host(self) -> bool:
        return self.observer is not None or self.host is not None

    @property
    def obstacle(self) -> str | None:
        """Why it cannot be one kernel, whatever its objective computes."""
        if self.host is not None:
            return self.host.description
        return None if self.observer is None else "it has a callback"

    @property
    def effects(self) -> frozenset[object]:
        own = frozenset(self.objective.jaxpr.effects)
        return own | host_effects() if self.calls_host else own

    def evaluation_at(self, problem: Problem, constants: list[Any], x: Array) -> Evaluation:
        """For what is read at the solution, and depends on no stencil or multiplier."""
        return self.objective.untyped(constants, _request_at(problem, self.objective.output, x))

    def fingerprint(self) -> Hashable:
        return (
            fingerprint(self.objective.jaxpr),
            jax.tree.structure(self.objective.output),
            self.history,
            self.with_information,
            self.starts_central,
            self.observer,
            self.host,
        )

    def with_literals_hoisted(self, task: Task) -> tuple["Machine", Task]:
        objective, literals = hoist_literals(self.objective)
        machine = replace(self, objective=objective, autodiff=None)
        return machine, replace(task, constants=[*literals, *task.constants])

    def outcome_shapes(self, task: Task) -> Outcome:
        evaluation, structure = jax.tree.flatten(self.objective.output)
        shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in evaluation)
        task = jax.tree.map(_shape_of, replace(task, constants=[]))
        return _unstarted_outcome.eval_shape(shapes, self.history, self.with_information, task)

    def begin(self, task: Task, settles: Array | bool = True) -> Run:
        """The run before its first evaluation. Unless it `settles`, only its shapes are of use."""
        problem = task.problem
        blank = jax.tree.map(_blank, _carried(self.objective.output))
        x = problem.clip(task.x0)
        blank = replace(blank, x=x, value=jnp.full_like(blank.value, jnp.inf))
        refinement = Refinement.start(self.starts_central) if problem.is_differenced else None
        run = Run(task.method.start(problem, blank, task.warm), jnp.int32(0), None, refinement)
        if self.history:
            rows = jax.tree.map(lambda row: jax.lax.broadcast(row, (self.history,)), _row(run))
            run = replace(run, history=rows)
        invalid = ~task.is_valid | _is_spent(task, run)
        status = status_of((invalid, Status.INVALID_INPUT), otherwise=run.progress.status)
        run = run.with_progress(status=status)
        if settles is False or not task.method.settles:
            return run
        settle = partial(task.method.settle, problem)
        return replace(run, state=when(run.running & settles, settle, run.state))

    def request(self, task: Task, run: Run) -> Request:
        if run.refinement is None:
            return Request(run.progress.query, multipliers=run.progress.multipliers)
        problem = task.problem
        x0 = task.x0 if problem.l1 is None else start_for_sizes(problem, task.x0)
        return run.refinement.request(problem, run.progress, x0)

    def evaluate(self, task: Task, run: Run) -> Evaluation:
        request = self.request(task, run)
        if self.host is not None:
            request = self.host.call_back(request, run.running, task.constants)
        return _carried(self.objective.untyped(task.constants, request))

    def consume(self, task: Task, run: Run, trial: Evaluation) -> Run:
        """Advance by one evaluation. Unless the run is running, the result means nothing."""
        before, trial = run.progress, _carried(trial)
        if run.refinement is None:
            state = _receive(task.method, task.problem, run.state, trial, run.trips)
            nfev = jnp.where(task.method.is_waiting(run.state), run.nfev, run.nfev + 1)
            run = replace(run, state=state, nfev=nfev)
        else:
            run = _advance_by_differences(task, run, run.refinement, trial)
        has_iterated_enough = run.progress.has_started & (run.progress.iterations >= task.max_iter)
        status = status_of(
            (~run.running | task.method.is_waiting(run.state), run.progress.status),
            (has_iterated_enough, Status.MAX_ITER),
            (_is_spent(task, run), Status.MAX_EVALS),
        )
        run = run.with_progress(status=status)
        if run.history is None:
            return run
        is_news = (run.progress.iterations > before.iterations) | ~before.has_started
        return replace(run, history=select(is_news, _recorded(run), run.history))

    def finish(self, task: Task, run: Run) -> Outcome:
        problem, progress = task.problem, run.progress
        found = progress.has_started
        best = select(found, progress.best, jax.tree.map(_blank, progress.best))
        multipliers = task.method.multipliers(problem, run.state)
        multipliers = select(found, multipliers, jax.tree.map(jnp.zeros_like, multipliers))
        history = run.history
        if history is not None:
            history = replace(
                history,
                x=jnp.where(found, history.x, jnp.nan),
                fun=jnp.where(found, history.fun, jnp.nan),
            )
        gave_up = ~found & (progress.status == int(Status.MAX_EVALS))
        return Outcome(
            x=best.x,
            value=best.value,
            grad=best.grad if problem.l1 is None else subgradient(problem, best, multipliers),
            extras=best.extras,
            status=status_of((gave_up, Status.NON_FINITE), otherwise=progress.status),
            iterations=progress.iterations,
            nfev=run.nfev,
            ngev=jnp.int32(0) if task.method.needs is Needs.VALUE else run.trips,
            optimality=jnp.where(found, progress.optimality, jnp.nan),
            multipliers=multipliers,
            information=_linearised(problem, best) if self.with_information else None,
            history=history,
            details=task.method.details(problem, run.state),
            frame=task.method.frame(problem, run.state),
            smooth_value=None if best.smooth is None else best.smooth.value,
        )

    def conclude(self, task: Task, outcome: Outcome) -> Outcome:
        """What `finish` gives, with its information inverted."""
        if not self.with_information:
            return outcome
        found = outcome.x, outcome.information, outcome.multipliers
        return replace(outcome, information=self.invert(task.problem, task.constants, *found))

    def invert(
        self,
        problem: Problem,
        constants: list[Any],
        x: Array,
        factor: Any,
        multipliers: Multipliers,
    ) -> Information:
        """Given a `factor`, or a `Linearisation`, it reads neither the `constants` nor `x`."""
        multipliers = multipliers.with_kinks_as_bounds()
        if problem.has_nonlinear_rows:
            return self._invert_on_tangents(problem, constants, x, factor, multipliers)
        if factor is not None:
            return invert_information(problem, factor, multipliers)

        def measure(_: Array) -> Array:
            return self.evaluation_at(problem, constants, x).extras.gram

        hessian = when(~jnp.isnan(x[0]), measure, _blank(self.objective.output.extras.gram))
        return invert_hessian(problem, hessian, multipliers)

    def _invert_on_tangents(
        self,
        problem: Problem,
        constants: list[Any],
        x: Array,
        found: Linearisation | None,
        held: Multipliers,
    ) -> Information:
        """JᵀJ leaves out the rows' curvature, as it does the model's. A Hessian must have both."""
        rows = problem.rows
        assert rows is not None

        def jacobian(x: Array) -> Array:
            request = _request_at(problem, self.objective.output, x)
            return jacobian_of_rows(self.objective).untyped(constants, request)

        def measure(_: Any) -> tuple[Array, Array]:
            point = self.evaluation_at(problem, constants, x)
            return point.extras.gram + curvature_of_rows(jacobian, x, held), point.row_normals(rows)

        if found is None:
            blank = _blank(self.objective.output.extras.gram), jnp.zeros_like(rows.matrix)
            matrix, normals = when(~jnp.isnan(x[0]), measure, blank)
        else:
            matrix, normals = found
        flat = on_tangents(problem, normals)
        information = (invert_hessian if found is None else invert_information)(flat, matrix, held)
        return replace(information, varied=count_freedoms(flat))


@jax.jit  # So that a new objective of the same shapes does not trace the method again.
def _receive(
    method: Method[Any], problem: Problem, state: State, trial: Evaluation, failures: Array
) -> State:
    return method.receive(problem, state, trial, failures)


def _request_at(problem: Problem, like: Evaluation, x: Array) -> Request:
    stencil = Stencil.stand_in(x) if problem.is_differenced else None
    multipliers = Progress.before_start(jax.tree.map(_blank, like)).multipliers
    return Request(x, stencil, multipliers=multipliers)


def _linearised(problem: Problem, point: Evaluation) -> Array | Linearisation | None:
    if point.gauss_newton is None or point.nonlinear is None:
        return point.gauss_newton
    assert problem.rows is not None
    return Linearisation(point.gauss_newton, point.row_normals(problem.rows))


def _carried(evaluation: Evaluation) -> Evaluation:
    """Without what is read only at the solution."""
    return replace(evaluation, extras=evaluation.extras._replace(gram=None))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _unstarted_outcome(shapes: Any, history: int, with_information: bool, task: Task) -> Outcome:
    """Depends on the objective through shapes alone, so that `jit` caches its trace."""
    structure, leaves = shapes
    output = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    request = _request_at(task.problem, output, task.x0)
    stand_in = trace(lambda _: jax.tree.map(_blank, output), request)[0]
    machine = Machine(stand_in, history, with_information, False)
    return machine.conclude(task, machine.finish(task, machine.begin(task, settles=False)))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _blank(like: Any) -> Array:
    fill = jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0
    return jnp.full(like.shape, fill, like.dtype)


def _is_spent(task: Task, run: Run) -> Array:
    """Whether the next evaluation could exceed the budget."""
    cost = 1 if run.refinement is None else run.refinement.next_cost(task.problem)
    return run.nfev + cost > task.max_evals


def _advance_by_differences(task: Task, run: Run, refinement: Refinement, trial: Evaluation) -> Run:
    assert trial.spacing is not None
    problem, method, is_usable = task.problem, task.method, trial.is_usable(task.problem)
    state = when(refinement.is_due, partial(method.resume, problem), run.state)
    state = _receive(method, problem, state, trial, run.trips)
    state = select(refinement.is_due & ~is_usable, run.state, state)
    refinement = refinement.after(state.progress, method.is_closing(problem, state), is_usable)
    run = replace(run, state=state, nfev=run.nfev + trial.spacing.cost, refinement=refinement)
    status = status_of((refinement.is_due, Status.RUNNING), otherwise=state.progress.status)
    return run.with_progress(status=status)


def _row(run: Run) -> History:
    return History(run.progress.best.x, run.progress.best.value, run.progress.optimality, run.nfev)


def _recorded(run: Run) -> History:
    """The history with the present state in its own row and all later ones."""

    def write(rows: Array, row: Array) -> Array:
        index = jax.lax.broadcasted_iota(jnp.int32, rows.shape, 0)
        return jnp.where(index >= run.progress.iterations - 1, row[None], rows)

    return jax.tree.map(write, run.history, _row(run))
