"""One problem, in a `lax.while_loop`."""

from dataclasses import replace

import jax
from jax import lax

from jaxbound._engines.host import on_host
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.mapping import on_one
from jaxbound._engines.settings import Settings


def run_loop(machine: Machine, settings: Settings, task: Task) -> Outcome:
    """The method's share of each trip is a kernel, if the settings allow any."""
    plain = replace(task, constants=[])

    def observed(run: Run) -> Run:
        assert machine.observer is not None
        outcome = machine.conclude(task, machine.finish(task, run))
        return run.stopped_if(on_host(machine.observer, jax.ShapeDtypeStruct((), bool), outcome))

    def trip(run: Run) -> Run:
        after = on_one(machine.consume, settings, plain, run, machine.evaluate(task, run))
        if machine.observer is None:
            return after
        iterated = after.progress.iterations > run.progress.iterations
        return lax.cond(iterated, observed, lambda run: run, after)

    end = lax.while_loop(lambda run: run.running, trip, on_one(machine.begin, settings, plain))
    return on_one(machine.finish, settings, plain, end)
