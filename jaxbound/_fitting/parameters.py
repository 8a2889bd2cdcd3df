"""The parameters of a fit, and the variables that are left to the solve when some are held."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import jax
import numpy as np

from jaxbound._api.variables import Variables, require
from jaxbound._api.weights import flatten_l1
from jaxbound._core.layout import Layout, join
from jaxbound._core.options import is_traced, library_for
from jaxbound._core.problem import Rows
from jaxbound._fitting.by_name import by_position, chosen_mask
from jaxbound._fitting.start import Start
from jaxbound._fitting.ties import Ties


@dataclass(frozen=True)
class Parameters:
    """All of them, flat.

    Attributes:
        whole: The start and the limits of all of them.
        fixed: Which are fixed, or `None` if the call has no such thing.
        free: Which the solve has a variable for. A fixed one among these has equal bounds. `None`
            if nothing is fixed or tied.
        shared: Which have one value for all curves, or `None` if none has.
        l1: The weights of an L1 term, if there is one.
    """

    whole: Variables
    positions: tuple[str, ...] | None
    fixed: Any
    ties: Ties
    free: Any
    shared: Any = None
    l1: Any = None

    @staticmethod
    def check(
        start: Start,
        *,
        lower: Any,
        upper: Any,
        x_scale: Any,
        constraints: Any,
        fixed: Any,
        tied: Mapping[Any, Any],
        calls_host: bool,
        shared: Any = None,
        args: Any = (),
        l1: Any = None,
    ) -> "Parameters":
        """The `args` are for nonlinear constraints."""
        positions, given = start.positions, {"lower": lower, "upper": upper, "x_scale": x_scale}
        lower, upper, x_scale = (by_position(*item, positions) for item in given.items())
        lower, upper = start.bounds(lower, upper)
        whole = Variables.check("p0", start.values, lower, upper, x_scale, constraints, args)
        layout = whole.layout
        ties = Ties.check(tied, layout, positions) if tied else Ties(layout, positions, {})
        is_shared = None if shared is None else _shared_mask(shared, ties)
        l1 = flatten_l1(layout, by_position("l1", l1, positions))
        if fixed is None and not start.fixed and not tied:
            return Parameters(whole, positions, None, ties, None, is_shared, l1)
        is_tied = ties.mask
        own = [name for name in start.fixed if not (isinstance(fixed, dict) and name in fixed)]
        is_fixed, is_own = (chosen_mask("fixed", one, layout, positions) for one in (fixed, own))
        is_fixed = is_fixed | is_own
        require(layout, "fixed", is_fixed, lambda flags: ~(flags & is_tied), "must not be tied too")
        if l1 is not None:
            rule = "must be 0 for a tied parameter (a dict can name the others)"
            require(layout, "l1", l1, lambda weights: (weights == 0) | ~is_tied, rule)
        # The host could not read a traced start, an L1 term includes the fixed parameters, and a
        # solve needs at least one variable.
        stays = calls_host or l1 is not None or is_traced(is_fixed) or np.all(is_fixed | is_tied)
        # As bounds, the values of a shared one are checked to be the same for all curves.
        goes = is_fixed if is_shared is None else is_fixed & ~is_shared
        free = ~is_tied if stays else ~is_tied & ~goes
        if not np.any(free):
            raise ValueError("every parameter is tied, so there is nothing to fit")
        is_fixed = is_fixed if fixed is not None or start.fixed else None
        parameters = Parameters(whole, positions, is_fixed, ties, free, is_shared, l1)
        parameters._require_start_within_bounds()
        return parameters

    @property
    def are_all_variables(self) -> bool:
        return self.free is None

    @property
    def box(self) -> Variables:
        """All of them, with equal bounds on those that are fixed or tied."""
        whole, is_held = self.whole, self.ties.mask | (False if self.fixed is None else self.fixed)
        xp = library_for(is_held, whole)
        lower, upper = (xp.where(is_held, whole.x0, bound) for bound in (whole.lower, whole.upper))
        return whole._replace(lower=lower, upper=upper)

    @property
    def variables(self) -> Variables:
        """What the solve is given. Unless those are all of them, they are one vector."""
        whole, free = self.whole, self.free
        if self.are_all_variables:
            return whole
        if self.fixed is not None and (is_traced(self.fixed) or np.any(self.fixed & free)):
            whole = self.box
        layout = Layout(jax.tree.structure(0), ((int(free.sum()),),), whole.layout.dtype)
        rows = None if whole.rows is None else self._rows(whole.rows)
        x0, lower, upper = map(self.chosen, (whole.x0, whole.lower, whole.upper))
        x_scale = jax.tree.map(self.chosen, whole.x_scale)
        nonlinear = None if whole.nonlinear is None else self._nonlinear
        return Variables(layout, x0, lower, upper, x_scale, rows, nonlinear)

    @property
    def weights(self) -> Any:
        """`l1`, for the `variables`."""
        return jax.tree.map(self.chosen, self.l1)

    @property
    def are_valid(self) -> Any:
        """What `check` could not see, because it is traced."""
        if self.are_all_variables:
            return np.True_
        whole = self.whole
        valid: Any = np.True_
        if self.fixed is not None:
            valid &= (self._is_within_bounds(whole.x0) | ~self.fixed).all()
            valid &= ~(self.fixed & self.ties.mask).any()
        if self.l1 is not None:
            valid &= (self.l1[np.flatnonzero(self.ties.mask)] == 0).all()
        if whole.rows is not None:
            valid &= (whole.rows.matrix[:, np.flatnonzero(self.ties.mask)] == 0).all()
        return valid

    def chosen(self, flat: Any) -> Any:
        """The entries for which the solve has a variable."""
        if self.are_all_variables:
            return flat
        return join([flat[own] for is_free, own, _ in self._runs() if is_free])

    def placed(self, variables: Any, others: Any) -> Any:
        """The inverse of `chosen`, with the rest from `others`."""
        if self.are_all_variables:
            return variables
        return join(
            [variables[short] if is_free else others[own] for is_free, own, short in self._runs()]
        )

    def values(self, variables: Any, start: Any = None) -> Any:
        """Every parameter, from the solve's variables. `start` stands in for that of the call."""
        if self.are_all_variables:
            return variables
        start = self.whole.x0 if start is None else start
        # With nothing to read from it, a traced start stays out of the host's functions.
        is_read = np.any(~self.free & ~self.ties.mask)
        others = start if is_read else np.zeros(start.shape, start.dtype)
        return self.ties.apply(self.placed(variables, others))

    def within_bounds(self, values: Any) -> tuple[Any, Any]:
        """The `values` with each tied one in its bounds, and whether they all were."""
        lower, upper = self.whole.lower, self.whole.upper
        limited = self.ties.mask
        if not is_traced((lower, upper)):
            limited = limited & (np.isfinite(lower) | np.isfinite(upper))
        if not limited.any():
            return values, None
        xp = library_for(values, lower, upper)
        below, above = limited & (values < lower), limited & (values > upper)
        return xp.where(below, lower, xp.where(above, upper, values)), ~(below | above).any()

    def _runs(self) -> list[tuple[bool, slice, slice]]:
        """Neighbours of one kind, among all and among the variables. A kernel slices for free."""
        runs, place, variable = [], 0, 0
        for is_free, members in groupby(self.free):
            count = len(list(members))
            runs.append((is_free, slice(place, place + count), slice(variable, variable + count)))
            place, variable = place + count, variable + count * bool(is_free)
        return runs

    def _rows(self, rows: Rows) -> Rows:
        is_tied = self.ties.mask
        if not is_traced(rows.matrix):
            for row, column in np.argwhere((np.asarray(rows.matrix) != 0) & is_tied[None])[:1]:
                raise ValueError(
                    f"row {row} of constraints involves p0{self.whole.layout.entry(column)}, which "
                    "is tied; write the row in the parameters that it is tied to"
                )
        held = np.flatnonzero(~self.free & ~is_tied)
        shift = (rows.matrix[:, held] * self.whole.x0[held][None]).sum(axis=1)
        matrix = rows.matrix[:, np.flatnonzero(self.free)]
        return replace(rows, matrix=matrix, lower=rows.lower - shift, upper=rows.upper - shift)

    def _nonlinear(self, variables: Any) -> Any:
        assert self.whole.nonlinear is not None
        return self.whole.nonlinear(self.within_bounds(self.values(variables))[0])

    def _is_within_bounds(self, values: Any) -> Any:
        return ~((values < self.whole.lower) | (values > self.whole.upper))

    def _require_start_within_bounds(self) -> None:
        """Other starts are moved into the box, but these cannot be."""
        whole = self.whole
        if is_traced((self.fixed, whole)):
            return
        is_fixed = False if self.fixed is None else self.fixed
        values = self.ties.apply(
            np.where(is_fixed, whole.x0, np.clip(whole.x0, whole.lower, whole.upper))
        )
        is_held = self.ties.mask | is_fixed
        rule = "is fixed or tied, and must start within its bounds"
        require(whole.layout, "p0", values, lambda x: self._is_within_bounds(x) | ~is_held, rule)


def _shared_mask(shared: Any, ties: Ties) -> Any:
    """With the ties that read nothing else, or `None` if no parameter is shared."""
    if is_traced(shared):
        raise TypeError(
            "shared decides the shape of the solve, so it cannot be traced; give names, or under "
            "jit close over it"
        )
    flags = chosen_mask("shared", shared, ties.layout, ties.positions)
    follows = ties.among(flags).mask
    for place in np.flatnonzero(flags & ties.mask & ~follows)[:1]:
        raise ValueError(
            f"p0{ties.layout.entry(int(place))} is shared, but tied to a parameter that is not; "
            "share all that its tie reads, or leave it out of shared"
        )
    return flags | follows if np.any(flags & ~ties.mask) else None
