"""One problem in a Python loop, when the host takes part in a solve outside `jit`."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.fingerprint import Keyed
from jaxbound._core.request import Request
from jaxbound._core.status import Status
from jaxbound._engines.host import Dialogue, gather
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.mapping import on_one
from jaxbound._engines.settings import Settings


class _Stages(NamedTuple):
    """A machine's functions, compiled. The first two also return the run's next request."""

    begin: Callable[[Task], tuple[Run, Request]]
    step: Callable[[Task, Run, Request], tuple[Run, Request]]
    finish: Callable[[Task, Run], Outcome]


@lru_cache(maxsize=32)
def _compile(keyed: Keyed[Machine], settings: Settings) -> _Stages:
    machine = keyed.value

    def begin(task: Task) -> tuple[Run, Request]:
        run = machine.begin(task)
        return run, machine.request(task, run)

    def step(task: Task, run: Run, request: Request) -> tuple[Run, Request]:
        run = machine.consume(task, run, machine.objective(task.constants, request))
        return run, machine.request(task, run)

    def finish(task: Task, run: Run) -> Outcome:
        return machine.conclude(task, machine.finish(task, run))

    def compiled(stage: Callable[..., Any]) -> Callable[..., Any]:
        # Also under `jax.disable_jit`: the objective is traced by now in any case.
        return jax.disable_jit(False)(jax.jit(partial(on_one, stage, settings)))

    return _Stages(compiled(begin), compiled(step), compiled(finish))


class HostLoop:
    """Drives compiled stages from Python, so that the user's exceptions arrive as they are."""

    def __init__(self, machine: Machine, task: Task) -> None:
        settings = Settings.requested().beside(jax.tree.leaves(task)).for_size(task.problem.size)
        settings.announce(task.method.name, machine.obstacle)
        hoisted, task = machine.with_literals_hoisted(task)
        silent = replace(hoisted, observer=None, host=None)
        self._machine, self._stages = (
            machine,
            _compile(Keyed(silent.fingerprint(), silent), settings),
        )
        self._task = jax.tree.map(jnp.asarray, task)
        self._run, self._request = self._stages.begin(self._task)

    @property
    def point(self) -> Array:
        """Where the next evaluation is."""
        return self._request.x

    def outcome(self) -> Outcome:
        """The outcome so far."""
        return self._stages.finish(self._task, self._run)

    def dialogue(self) -> Dialogue[None]:
        """The whole solve, for a caller who answers for the objective."""
        while self._is_running:
            replies = yield from gather(self._request)
            self._advance(self._request._replace(replies=replies))

    def run(self) -> Outcome:
        host = self._machine.host
        if host is None:
            while self._is_running:
                self._advance(self._request)
            return self.outcome()
        with host.session(host.own(self._task.constants)) as reply:
            try:
                while self._is_running:
                    self._advance(host.answered(self._request, reply(self._request)))
            except BaseException as error:
                stopped = replace(self.outcome(), status=jnp.int32(Status.STOPPED))
                for source in host.sources:
                    assert source.function is not None
                    source.function.interrupted(stopped, error)
                raise
        return self.outcome()

    @property
    def _is_running(self) -> bool:
        return bool(np.asarray(self._run.progress.status) == Status.RUNNING)

    def _advance(self, answered: Request) -> None:
        before, observer = self._run.progress, self._machine.observer
        self._run, self._request = self._stages.step(self._task, self._run, answered)
        if observer is None:
            return
        iterated = int(self._run.progress.iterations) > int(before.iterations)
        if iterated and observer(self.outcome()):
            self._run = self._run.stopped_if(jnp.bool_(True))
