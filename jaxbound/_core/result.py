"""What a solve returns."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxbound._core import statistics, tables
from jaxbound._core.batch_labels import BatchLabels
from jaxbound._core.host_arrays import is_at_hand
from jaxbound._core.indexing import check_index, index_batch
from jaxbound._core.records import record
from jaxbound._core.report import report, reported_part
from jaxbound._core.status import (
    CAUSES,
    MESSAGES,
    NO_EFFECT,
    SMOOTH_FUN,
    STALL_CAUSE,
    Cause,
    Status,
)

_MOST_LISTED = 20


@record
class History:
    """Row `k` holds the state after iteration `k + 1`; rows past the end repeat the last."""

    x: Any
    fun: Array
    optimality: Array
    nfev: Array


# No field of a result may be keyword-only: Dask rebuilds dataclasses by position.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. It is a pytree: in a batch, every array gains the batch axes.

    Attributes:
        x: The best feasible point found, in the structure of `x0`; NaN if there was none. If
            `"sqp"` does not succeed, it is the last iterate, which may violate the constraints.
            Leaves of `x0` that are no variables are unchanged here, and `None` in other fields.
        fun: The objective at `x`.
        grad: Its gradient there.
        aux: What the objective returned beside its value there, if `has_aux` was set.
        status: A `Status` value.
        nit: The number of iterations.
        nfev: The number of values computed.
        ngev: The number of gradients or Jacobians computed.
        optimality: The first-order residual: the norm of the projected gradient, in the metric of
            the estimated inverse Hessian, relative to the size of the value or of `x`.
        active_bounds: −1 on the lower bound, +1 on the upper, 0 between. With equal bounds,
            the side that pushes.
        bound_multipliers: At a solution, `grad + bound_multipliers + Aᵀ constraint_multipliers`
            is zero. A multiplier is positive at an upper limit and negative at a lower one. For a
            nonlinear row, A holds its gradient.
        active_constraints: As `active_bounds`, for the rows of `constraints` in order; empty
            without them.
        constraint_multipliers: The rows' multipliers. Where active limits are dependent, an
            independent set of them takes the whole load.
        history: The record asked for with `history=`, or `None`.
        details: What is particular to the method, and the cause of a stall, by name.
        method: The name of the method that ran.
    """

    x: Any
    fun: Array
    grad: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    ngev: Array
    optimality: Array
    active_bounds: Any
    bound_multipliers: Any
    active_constraints: Array
    constraint_multipliers: Array
    history: History | None
    details: dict[str, Array]
    method: str = field(metadata={"static": True})

    @property
    def success(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status that occurs."""
        if not _is_concrete(self.status):
            raise TypeError("message needs concrete values: read it outside jit and vmap")
        if np.ndim(self.status) == 0:
            return self._explain(Status(int(self.status)))
        return "\n".join(
            f"{status.name} ({count} of {self.status.size}): {self._explain(status)}"
            for status, count in self._counts().items()
        )

    # There is no `__len__`, which would make some results false.
    def __getitem__(self, index: Any) -> Self:
        """Part of a batch. The index applies to the batch axes alone, by NumPy's rules."""
        return index_batch(self, index, np.shape(self.status))

    def _without_passengers(self) -> Self:
        """With only the variables in `x`, as in the other fields."""
        return self

    def _explain(self, status: Status) -> str:
        """With the cause of a stall or the conflict among constraints: for a batch, the first."""
        if status is Status.STALLED and STALL_CAUSE in self.details:
            return self._explain_stalls()
        if status is not Status.INFEASIBLE or "conflicting_constraints" not in self.details:
            return MESSAGES[status]
        first = tuple(map(int, np.argwhere(np.asarray(self.status) == int(status))[0]))
        rows, bounds = (
            np.asarray(self.details[name])[first]
            for name in ("conflicting_constraints", "conflicting_bounds")
        )
        parts = [_listed("row", rows), _listed("the bounds of variable", bounds)]
        place = f"The first is problem {list(first)}. " if first else ""
        if np.isfinite(np.asarray(self.fun)[first]):
            return (
                f"{place}The violation of the constraints is at a local minimum. No point near x "
                f"satisfies {' together with '.join(filter(None, parts))} (counting from 0). "
                "Start elsewhere, or remove or relax one of these."
            )
        return (
            f"{place}{_kind_of_conflict(rows, bounds)} No point satisfies "
            f"{' together with '.join(filter(None, parts))} (counting from 0). "
            "Remove or relax one of these."
        )

    def _explain_stalls(self) -> str:
        causes, sentences = np.asarray(self.details[STALL_CAUSE]), []
        for code in np.unique(causes[np.asarray(self.status) == int(Status.STALLED)]):
            cause, places = Cause(int(code)), np.argwhere(causes == code)
            first = tuple(map(int, places[0]))
            if first:
                sentences.append(f"In {len(places)}, of which the first is problem {list(first)}:")
            sentences.append(CAUSES.get(cause, MESSAGES[Status.STALLED]))
            idle = np.flatnonzero(np.asarray(self.details[NO_EFFECT])[first])
            if cause is Cause.PLATEAU and idle.size:
                names = _names(self._without_passengers().x, len(first))
                sentences.append(f"These had no effect: {_joined([names[k] for k in idle])}.")
        return " ".join(sentences)

    def _counts(self) -> dict[Status, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}

    def _shown(self) -> tuple[str, ...]:
        return "x", "fun", "active_bounds", "optimality", "nit", "nfev"

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of {self.method!r}"
        # JAX rebuilds pytrees around tracers, shapes and other stand-ins.
        if not _is_concrete(self.status):
            return f"{title} with x={self.x!r}, status={self.status!r}"
        if np.ndim(self.status) == 0:
            lines = [f"{title}: {Status(int(self.status)).name}", self.message]
            lines += [f"{name}: {_format(getattr(self, name))}" for name in self._shown()]
        else:
            lines = [f"{title}: a batch of shape {self.status.shape}"]
            lines += [f"{status.name}: {count}" for status, count in self._counts().items()]
        return "\n  ".join(lines + self._extent())

    def _extent(self) -> list[str]:
        return []


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The `Result` of `curve_fit` or `likelihood_fit`, with its uncertainties.

    Attributes:
        residual: `(model − ydata) / sigma` at `x`, and zero at masked points. `None` from
            `likelihood_fit`.
        dof: The points used, less the parameters that they, and no active limit, determine. `None`
            from `likelihood_fit`.
        cov: The covariance of the parameters, in the order of `jax.flatten_util.ravel_pytree`.
            It is conditional on the active bounds and rows.
        stderr: The standard errors, in the structure of `p0`: NaN for a parameter on a bound,
            infinite for one that the data do not determine, zero for one that is fixed.
        aic: Akaike's information criterion. Of several models for the same data, prefer the lowest.
            In a global fit it is that of all curves together.
        bic: The Bayesian one. NaN from `likelihood_fit`, which does not know how many data it has.
        interval: `(low, high)`, each in the structure of `p0`, if `intervals=` asked for them.
        level: The confidence level of `interval`, or `None`.
        fixed: Which parameters were fixed, in the structure of `p0`; `None` without `fixed=`.
        tied: Likewise, which were tied.
        shared: Likewise, which have one value for all curves.
    """

    residual: Any
    dof: Any
    cov: Array
    stderr: Any
    aic: Any = None
    bic: Any = None
    interval: Any = None
    level: Any = None
    fixed: Any = None
    tied: Any = None
    # The model's names for the items of `x`, if that is a sequence.
    _positions: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    _labels: BatchLabels | None = None
    # False if the cost is a likelihood of the user's, with a constant that we do not know.
    _is_deviance: bool = field(default=True, metadata={"static": True})
    shared: Any = None

    @property
    def chi2(self) -> Array:
        """`2 * fun`, without any `l1` term: the sum of the squared standardised residuals.

        For `"poisson"` and `"rician"` it is the deviance, for a robust loss the robust sum, and for
        a likelihood of the user's −2 log L, up to a constant.
        """
        return statistics.chi_square(self.details.get(SMOOTH_FUN, self.fun))

    @property
    def reduced_chi2(self) -> Array:
        """`chi2 / dof`; NaN if `dof` is `None` or not positive."""
        return statistics.per_degree_of_freedom(self.chi2, self.dof)

    @property
    def corr(self) -> Array:
        """The correlations of the parameters, in the order of `cov`.

        A fixed parameter has 1 on the diagonal and zeros beside it. One that is on a bound, or
        undetermined, has NaN.
        """
        return statistics.correlation(self.cov)

    def report(self, *, min_correlation: float = 0.5, max_rows: int | None = 40) -> str:
        """The parameters by name, with their errors; for a batch, medians, spreads and counts.

        A notebook shows it as tables.

        Args:
            min_correlation: Correlations of a greater magnitude are listed, the largest first.
            max_rows: The most parameters, and the most correlations, to list; `None` for all.
        """
        return report(self._without_passengers(), min_correlation, max_rows)

    def to_dataframe(self) -> Any:
        """A `pandas.DataFrame` with a row for each fit.

        Each parameter has a column under its name, and `<name>_stderr`; with intervals also
        `<name>_low` and `<name>_high`. Then come `status`, `success`, `chi2` and the like.
        """
        return tables.to_dataframe(self._without_passengers())

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of what `to_dataframe` holds, with the data's coordinates.

        A parameter that is an array gets dimensions of its own. Dask's arrays stay lazy.
        """
        return tables.to_xarray(self._without_passengers())

    def __getitem__(self, index: Any) -> Self:
        """Part of a batch. The index applies to the batch axes alone, by NumPy's rules."""
        items, labels = check_index(index, np.shape(self.status)), self._labels
        return replace(super().__getitem__(items), _labels=labels and labels.indexed(items))

    def _repr_html_(self) -> str | None:
        if not (_is_concrete(self.status) and is_at_hand(reported_part(self))):
            return None
        shown: Any = self.report()
        return shown._repr_html_()

    def _shown(self) -> tuple[str, ...]:
        dof = () if self.dof is None else ("dof",)
        return "x", "stderr", "fun", *dof, "active_bounds", "optimality", "nit", "nfev"

    def _extent(self) -> list[str]:
        count = math.prod(np.shape(self.status))
        fits = f"{count} fit{'s' * (count != 1)}"
        if self.residual is None:
            return [fits]
        shape = np.shape(self.residual)[np.ndim(self.status) :]
        points = " × ".join(map(str, shape)) + " points" if shape else "1 point"
        return [f"{fits} of {points}"]


# `vmap` and `jax.tree.map` may change the batch in any way, so they lose its labels.
jax.tree_util.register_dataclass(
    Fit,
    [one.name for one in fields(Fit) if not one.metadata and one.name != "_labels"],
    [one.name for one in fields(Fit) if one.metadata],
    drop_fields=["_labels"],
)


def _kind_of_conflict(rows: Any, bounds: Any) -> str:
    if np.any(bounds):
        return "The constraints cannot be met within the bounds."
    if np.count_nonzero(rows) > 1:
        return "The constraints contradict each other."
    return "A constraint cannot be met, even alone."


def _listed(noun: str, mask: Any) -> str:
    indices = np.flatnonzero(mask)
    return f"{noun}{'s' * (indices.size > 1)} {_joined(list(indices))}" if indices.size else ""


def _joined(items: list[Any]) -> str:
    rest = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(map(str, items[:_MOST_LISTED])) + rest


def _names(x: Any, batch_ndim: int) -> list[str]:
    """How each of the flat variables is reached from `x`."""
    return [
        f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(np.shape(leaf)[batch_ndim:])
    ]


def _is_concrete(status: Any) -> bool:
    is_array = isinstance(status, Array | np.ndarray | np.generic)
    return is_array and not isinstance(status, jax.core.Tracer) and status.dtype.kind == "i"


class _Verbatim(str):
    __slots__ = ()
    __repr__ = str.__str__


def _format(tree: Any) -> str:
    def show(leaf: Any) -> _Verbatim:
        formats: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(leaf), threshold=12, separator=", ", formatter=formats)
        return _Verbatim(text.replace("\n", ""))

    return repr(jax.tree.map(show, tree)).replace("\n", "\n  ")
