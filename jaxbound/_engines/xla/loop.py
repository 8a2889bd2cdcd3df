"""One problem, in a `lax.while_loop`."""

import jax
from jax import lax

from jaxbound._engines.host import on_host
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.mapping import on_one
from jaxbound._engines.settings import Settings
from jaxbound._engines.xla.trips import Carried, Trips


def run_loop(machine: Machine, settings: Settings, task: Task) -> Outcome:
    """What `machine.finish` gives."""
    trips = Trips(machine, settings, task)

    def outcome(task: Task, carried: Carried) -> Outcome:
        return machine.conclude(task, trips.finish(task, carried))

    def observed(carried: Carried) -> Carried:
        assert machine.observer is not None
        so_far = on_one(outcome, settings, task, carried)
        stop = on_host(machine.observer, jax.ShapeDtypeStruct((), bool), so_far)
        return trips.pack(trips.unpack(carried).stopped_if(stop))

    def trip(before: Carried) -> Carried:
        after = on_one(trips.advance, settings, task, before)
        if machine.observer is None:
            return after
        old, new = (trips.unpack(one).progress.iterations for one in (before, after))
        return lax.cond(new > old, observed, lambda carried: carried, after)

    end = lax.while_loop(lambda carried: carried.running, trip, on_one(trips.begin, settings, task))
    return on_one(trips.finish, settings, task, end)
