"""The options that every public function shares, from checking them to the `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.arguments import as_tuple, convert_args
from jaxbound._api.at_once import solve_at_once
from jaxbound._api.boxed_rows import BoxedRows, boxes_of
from jaxbound._api.methods import Structure, choose_method, default_for_quadratic, wrapped
from jaxbound._api.opaque import Binding, Opaque
from jaxbound._api.present import present_variables
from jaxbound._api.tracing import Course, Objective, machine_for, reply_shapes
from jaxbound._api.variables import Variables
from jaxbound._api.warm_start import method_to_continue, warm_details
from jaxbound._core.evaluation import Needs
from jaxbound._core.layout import Layout
from jaxbound._core.method import Method
from jaxbound._core.module_result import with_passengers
from jaxbound._core.options import as_real, is_traced, positive
from jaxbound._core.problem import Problem
from jaxbound._core.program import trace
from jaxbound._core.request import Request
from jaxbound._core.result import Result
from jaxbound._engines.eager import each_problem_with
from jaxbound._engines.host import Host, Source
from jaxbound._engines.host_loop import HostLoop
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.primitive import solve
from jaxbound._evaluate.degree import quadratic_of
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.host_rows import WithHostRows
from jaxbound._evaluate.lagrangian import ConstrainedObjective, RowFunction
from jaxbound._evaluate.outputs import (
    CENTRAL_DIFFERENCE,
    FORWARD_DIFFERENCE,
    Convention,
    check_derivative_option,
    is_difference,
    is_supplied,
)
from jaxbound._evaluate.scalar import ScalarObjective

Callback = Callable[[Result], bool | None]

# Leaves room to count past it without overflow.
_NO_LIMIT = 2**30


@dataclass(frozen=True)
class Setup:
    """A checked call that lacks only its objective.

    Attributes:
        if_quadratic: The method to take instead, if the objective proves to be quadratic.
    """

    layout: Layout
    task: Task
    history: int
    callback: Callback | None
    derivative: Any
    nonlinear: RowFunction | None
    if_quadratic: Method[Any] | None = None
    box: Binding | None = None

    @staticmethod
    def check(
        variables: Variables,
        *,
        is_black_box: bool,
        has_residuals: bool,
        derivative: Any,
        method: Any,
        tol: Any,
        max_iter: Any,
        max_evals: Any,
        f_scale: Any,
        callback: Callback | None,
        history: int,
        warm_start: Result | None,
        l1: Any = None,
    ) -> "Setup":
        """`l1` is flat, as the `variables` are."""
        option_name = "jac" if has_residuals else "grad"
        check_derivative_option(option_name, derivative, ("jvp", "vjp"))
        of_rows = [one.derivative for one in boxes_of(variables.nonlinear)]
        layout, box = variables.layout, (variables.lower, variables.upper)
        dtype = layout.dtype
        problem = Problem(
            *box,
            tol=positive(
                "tol", np.finfo(dtype).eps ** 0.5 if tol is None else tol, dtype, or_zero=True
            ),
            x_scale=variables.x_scale,
            f_scale=positive("f_scale", f_scale, dtype),
            gradient_is_supplied=any(map(is_supplied, [derivative, *of_rows])),
            rows=variables.rows,
            l1=l1,
            has_bounds=is_traced(box) or bool(np.isfinite(box).any()),
        )
        method = method_to_continue(warm_start, method)
        # A solve that is cut short must end at a feasible point.
        is_open = method is None and max_iter is None and max_evals is None
        if_quadratic = default_for_quadratic(problem) if is_open else None
        structure = Structure(problem, has_residuals, is_black_box and derivative is None)
        method = choose_method(method, structure).prepare_for(layout)
        derivative = _source_of_derivatives(option_name, derivative, method, is_black_box)
        problem = replace(problem, is_differenced=any(map(is_difference, [derivative, *of_rows])))
        sides = problem.is_differenced + (derivative == CENTRAL_DIFFERENCE)
        cost = 1 + sides * layout.size
        if max_evals is None:
            default = cost * method.default_max_evals(layout.size)
            max_evals = default if max_iter is None else _NO_LIMIT
        task = Task(
            problem=problem,
            x0=variables.x0,
            method=wrapped(method, problem),
            max_iter=_limit("max_iter", _NO_LIMIT if max_iter is None else max_iter, least=0),
            max_evals=_limit("max_evals", max_evals, least=cost),
            valid_data=np.True_,
            warm=None if warm_start is None else warm_details(warm_start, method, layout),
            constants=[],
        )
        if isinstance(history, bool) or not isinstance(history, int | np.integer):
            raise TypeError(f"history must be the number of iterations to record, not {history!r}")
        if history < 0:
            raise ValueError(f"history must not be negative, but is {history}")
        if callback is not None:
            require_callable("callback", callback)
        return Setup(
            layout, task, int(history), callback, derivative, variables.nonlinear, if_quadratic
        )

    def with_task(self, **changes: Any) -> "Setup":
        return replace(self, task=replace(self.task, **changes))

    def adopt(
        self,
        name: str,
        function: Any,
        args: tuple[Any, ...],
        *,
        has_aux: bool,
        is_scalar: bool = False,
        invoke: Callable[..., Any] = lambda function, x, *args: function(x, *args),
        likely_shape: Callable[[], tuple[int, ...]] | None = None,
        adapt: Callable[[Convention], Convention] = lambda convention: convention,
    ) -> tuple["Setup", Function]:
        """Take in the user's `invoke(function, x, *args)`: trace it, or bind a black box."""
        require_callable(name, function)
        convention = adapt(Convention(name, self.layout, self.derivative, has_aux, is_scalar))
        if isinstance(function, Opaque):
            box = function.bind(convention, invoke, args, self._first_point, likely_shape)
            return replace(self, box=box), Function(None, box.shape)
        call = partial(convention.call, function, lambda f, x: invoke(f, x, *args))
        mode = self.derivative if self.derivative in ("jvp", "vjp") else None
        mode = "supplied" if is_supplied(self.derivative) else mode
        return self, Function.trace(call, self.task.x0, mode, self._bounds)

    def solve(self, objective: Objective, *, valid_data: Any = np.True_) -> Result:
        setup = self._suited_to(objective)
        return setup.present(setup.with_task(valid_data=valid_data).run(objective))

    def run(
        self,
        objective: Objective,
        present: Callable[[Outcome], Any] | None = None,
        with_information: bool = False,
    ) -> Outcome:
        """The arguments are those of `assemble`."""
        outcome = None
        if self.callback is None and self.nonlinear is None:
            outcome = solve_at_once(objective, self.task, self._course(with_information))
        return outcome or solve(*self.assemble(objective, present, with_information))

    def _course(self, with_information: bool) -> Course:
        return Course(self.history, with_information, self.derivative == CENTRAL_DIFFERENCE)

    def _suited_to(self, objective: Objective) -> "Setup":
        method, has_autodiff = self.if_quadratic, self.derivative in (None, "jvp", "vjp")
        if method is None or not has_autodiff:
            return self
        program, _ = trace(lambda x: objective(Request(x), Needs.VALUE), self.task.x0)
        if quadratic_of(program) is None:
            return self
        budget = np.int32(method.default_max_evals(self.layout.size))
        return self.with_task(method=wrapped(method, self.task.problem), max_evals=budget)

    def present(self, outcome: Outcome) -> Result:
        options = self.layout.bare, self.task.method.name
        return with_passengers(self.layout, each_problem_with(present_variables, options, outcome))

    def by_hand(self, objective: Objective, shape: tuple[int, ...]) -> HostLoop:
        """The solve of a black box with outputs of `shape`, for the caller to answer."""
        caller = Source(None, 0, reply_shapes(self.task, self.derivative, shape))
        return HostLoop(*self.assemble(objective, caller=caller))

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return self.task.problem.lower, self.task.problem.upper

    def _first_point(self) -> Any:
        """Where the first evaluation will be, or `None` if that is not known yet."""
        problem = self.task.problem
        if is_traced(self.task):
            return None
        if problem.rows is None:
            return np.clip(self.task.x0, problem.lower, problem.upper)
        with jax.core.eval_context():  # Now, even under `jit`.
            return np.asarray(self.by_hand(ScalarObjective(Function(None, ())), ()).point)

    def assemble(
        self,
        objective: Objective,
        present: Callable[[Outcome], Any] | None = None,
        with_information: bool = False,
        caller: Source | None = None,
    ) -> tuple[Machine, Task]:
        """What the primitive takes. `present` makes the results that the host is shown."""
        shown = present or self.present
        host, operands = self._host(shown, caller)
        if self.nonlinear is not None:
            objective = ConstrainedObjective.of(
                objective, self.nonlinear, self.task.x0, self._bounds
            )
        if isinstance(self.nonlinear, BoxedRows):
            places = self.nonlinear.places
            objective = WithHostRows(objective, places, is_difference(self.derivative))
        callback = self.callback
        observer = None if callback is None else lambda outcome: _is_true(callback(shown(outcome)))
        course = self._course(with_information)
        return machine_for(objective, self.task, course, observer, host, operands)

    def _host(
        self, shown: Callable[[Outcome], Any], caller: Source | None
    ) -> tuple[Host | None, list[Any]]:
        """The black boxes, and their operands. The `caller` answers in the objective's place."""

        def source(box: Binding, derivative: Any) -> Source:
            replies = reply_shapes(self.task, derivative, box.shape)
            return Source(box.presenting(shown), len(box.operands), replies)

        rows = boxes_of(self.nonlinear)
        boxes = [box for box in (self.box, *(one.binding for one in rows)) if box is not None]
        if not boxes and caller is None:
            return None, []
        journals = [box.journal_path for box in boxes if box.journal_path is not None]
        for path in journals:
            if journals.count(path) > 1:
                raise ValueError(
                    f"two functions of this solve share the journal {path}; give each its own"
                )
        objective = caller if self.box is None else source(self.box, self.derivative)
        host = Host(objective, tuple(source(one.binding, one.derivative) for one in rows))
        return host, [operand for box in boxes for operand in box.operands]


def require_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is {type(function).__name__}")


def prepare_args(function: Any, args: Any) -> tuple[Any, ...]:
    """`args` as a tuple. A black box gets them as they are."""
    return as_tuple(args) if isinstance(function, Opaque) else convert_args(as_tuple(args))


def _source_of_derivatives(name: str, option: Any, method: Method[Any], is_black_box: bool) -> Any:
    if method.needs is Needs.VALUE:
        if option is not None:
            raise ValueError(
                f"{name} cannot be used with {method.name!r}, which takes no derivatives"
            )
        return None
    if is_black_box and option in ("jvp", "vjp"):
        raise ValueError(f"{name}={option!r} cannot be used on a black box, which JAX cannot trace")
    return FORWARD_DIFFERENCE if is_black_box and option is None else option


def _is_true(answer: Any) -> bool:
    """Only a true boolean stops a solve, not whatever a logging call happens to return."""
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(answer))


def _limit(name: str, value: Any, least: int) -> Any:
    number = as_real(name, value, np.float32 if is_traced(value) else np.float64)
    if number.shape != () or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if is_traced(number):
        return jnp.minimum(number, _NO_LIMIT).astype(jnp.int32)
    if not (number >= least and number == np.floor(number)):
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value}")
    return np.int32(min(number, _NO_LIMIT))
