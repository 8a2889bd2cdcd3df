"""One problem, in a `lax.while_loop` or, when the host takes part, in a Python loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.request import Replies, Request
from jaxbound._core.status import Status, status_of
from jaxbound._engines.host import Dialogue, converse, gather, on_host
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.one_kernel import Kernel, in_one_kernel, is_plain


def run_loop(machine: Machine, task: Task) -> Outcome:
    """As one kernel if it can be. If not, the method's part of each trip may still be one."""
    kernel = whole_solve(machine, task)
    if kernel is not None:
        return kernel(task)
    return _loop(machine, partial(_consume_in_kernel, machine), task)


def whole_solve(machine: Machine, task: Task) -> Kernel | None:
    """The solve of any task of these shapes, if all of it can be one kernel."""
    if machine.calls_host or not is_plain(machine.objective):
        return None
    kernel = Kernel.of(partial(_loop, machine, machine.consume), task)
    return kernel if is_plain(kernel.program) else None


def _loop(machine: Machine, consume: Callable[[Task, Run, Evaluation], Run], task: Task) -> Outcome:
    def observed(run: Run) -> Run:
        assert machine.observer is not None
        answer = jax.ShapeDtypeStruct((), bool)
        return _stop_if(on_host(machine.observer, answer, machine.finish(task, run)), run)

    def trip(run: Run) -> Run:
        after = consume(task, run, machine.evaluate(task, run))
        if machine.observer is None:
            return after
        iterated = after.progress.iterations > run.progress.iterations
        return lax.cond(iterated, observed, lambda run: run, after)

    return machine.finish(task, lax.while_loop(lambda run: run.running, trip, machine.begin(task)))


def _consume_in_kernel(machine: Machine, task: Task, run: Run, trial: Evaluation) -> Run:
    return in_one_kernel(machine.consume, replace(task, constants=[]), run, trial)


def always_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, also under `jax.disable_jit`: the objective is traced by now in any case."""
    return jax.disable_jit(False)(jax.jit(function))


class Stages(NamedTuple):
    """A machine's functions, compiled. The first two also return the run's next request."""

    begin: Callable[[Task], tuple[Run, Request]]
    step: Callable[[Task, Run, Request], tuple[Run, Request]]
    finish: Callable[[Task, Run], Outcome]

    @staticmethod
    def compile(machine: Machine) -> "Stages":
        def begin(task: Task) -> tuple[Run, Request]:
            run = in_one_kernel(machine.begin, replace(task, constants=[]))
            return run, machine.request(task, run)

        def step(task: Task, run: Run, request: Request) -> tuple[Run, Request]:
            trial = machine.objective(task.constants, request)
            run = _consume_in_kernel(machine, task, run, trial)
            return run, machine.request(task, run)

        def finish(task: Task, run: Run) -> Outcome:
            return in_one_kernel(machine.finish, replace(task, constants=[]), run)

        return Stages(always_jit(begin), always_jit(step), always_jit(finish))


class HostLoop:
    """Drives compiled stages from Python, so that the user's exceptions arrive as they are."""

    def __init__(self, machine: Machine, stages: Stages, task: Task) -> None:
        self._machine, self._stages = machine, stages
        self._task = jax.tree.map(jnp.asarray, task)
        self._run, self._request = stages.begin(self._task)

    @property
    def point(self) -> Array:
        """Where the next evaluation is."""
        return self._request.x

    def outcome(self) -> Outcome:
        """The outcome so far."""
        return self._stages.finish(self._task, self._run)

    def dialogue(self) -> Dialogue[None]:
        """The whole solve. It yields only if the objective is a black box."""
        host, observer = self._machine.host, self._machine.observer
        while np.asarray(self._run.progress.status) == Status.RUNNING:
            before, replies = self._run.progress, None
            if host is not None:
                replies = yield from gather(self._request)
            self._advance(replies)
            if observer is None:
                continue
            iterated = int(self._run.progress.iterations) > int(before.iterations)
            if iterated and observer(self.outcome()):
                self._run = _stop_if(jnp.bool_(True), self._run)

    def run(self) -> Outcome:
        host = self._machine.host
        if host is None:
            next(self.dialogue(), None)
            return self.outcome()
        assert host.function is not None
        with host.function.session(host.own(self._task.constants)) as function:
            try:
                converse(self.dialogue(), function)
            except BaseException as error:
                stopped = replace(self.outcome(), status=jnp.int32(Status.STOPPED))
                host.function.interrupted(stopped, error)
                raise
        return self.outcome()

    def _advance(self, replies: Replies | None) -> None:
        request = self._request._replace(replies=replies)
        self._run, self._request = self._stages.step(self._task, self._run, request)


def _stop_if(stop: Array, run: Run) -> Run:
    status = status_of((stop & run.running, Status.STOPPED), otherwise=run.progress.status)
    return run.with_progress(status=status)
