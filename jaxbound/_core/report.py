"""What the report of a fit, or of a batch of fits, says."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxbound._core.host_arrays import on_host
from jaxbound._core.names import entries_by_name
from jaxbound._core.report_text import Block, Column, Paragraph, Report, Table
from jaxbound._core.statistics import correlation, per_degree_of_freedom
from jaxbound._core.status import TOTAL_CHI2, TOTAL_DOF, Status

if TYPE_CHECKING:
    from jaxbound._core.result import Fit

_KINDS = "shared", "fixed", "tied"
_UNREPORTED: dict[str, Any] = dict.fromkeys(
    ["grad", "aux", "bound_multipliers", "history", "residual"]
)


def reported_part(fit: "Fit") -> "Fit":
    """Without the large arrays that a report does not read."""
    return replace(fit, **_UNREPORTED)


def report(fit: "Fit", min_correlation: float, max_rows: int | None) -> Report:
    if not 0 <= min_correlation <= 1:
        raise ValueError(f"min_correlation must be from 0 to 1, but is {min_correlation}")
    if max_rows is not None and max_rows < 1:
        raise ValueError(f"max_rows must be positive or None, but is {max_rows}")
    (extent,) = fit._extent()
    fit = on_host("report", reported_part(fit))
    describe = _batch if fit.status.ndim else _single
    return Report._of(list(describe(fit, extent, min_correlation, max_rows)))


@dataclass(frozen=True)
class _Parameters:
    """Arrays with a row for each chosen fit, and a column for each parameter in order of `cov`."""

    names: list[str]
    value: Any
    stderr: Any
    interval: list[Any] | None
    notes: dict[str, Any]

    @classmethod
    def of(cls, fit: "Fit", chosen: Any) -> Self:
        rank = fit.status.ndim

        def flat(tree: Any) -> Any:
            leaves = [leaf[chosen] for leaf in jax.tree.leaves(tree)]
            return np.hstack([one.reshape(len(one), math.prod(one.shape[1:])) for one in leaves])

        value, stderr, side = flat(fit.x).astype(float), flat(fit.stderr), flat(fit.active_bounds)
        fixed, tied, shared = (
            np.zeros(value.shape, bool) if flags is None else flat(flags).astype(bool)
            for flags in (fit.fixed, fit.tied, fit.shared)
        )
        free = ~fixed & ~tied
        notes = {
            "shared": shared,
            "fixed": fixed,
            "tied": tied,
            "on lower bound": free & (side < 0),
            "on upper bound": free & (side > 0),
            "undetermined": np.isinf(stderr),
        }
        interval = None if fit.interval is None else [flat(end) for end in fit.interval]
        names = list(entries_by_name(fit.x, rank, fit._positions))
        if len(names) != value.shape[1]:
            raise ValueError(f"two parameters have the same name, among {names}")
        return cls(names, value, stderr, interval, notes)

    def part(self, rows: slice, chosen: Any) -> Self:
        names = list(compress(self.names, chosen))
        arrays = self.value, self.stderr, self.interval, self.notes
        value, stderr, interval, notes = jax.tree.map(lambda one: one[rows, chosen], arrays)
        in_order = {note: notes[note] for note in self.notes}
        return type(self)(names, value, stderr, interval, in_order)

    def noted(self, max_rows: int | None) -> list[str]:
        """What there is to say of each parameter in the first fit."""
        return [
            ", ".join(note for note, flags in self.notes.items() if flags[0, place])
            for place in range(len(self.names[:max_rows]))
        ]

    def left_out(self, max_rows: int | None) -> Iterator[Block]:
        if max_rows is None or len(self.names) <= max_rows:
            return
        counts = {note: flags[:, max_rows:].any(axis=0).sum() for note, flags in self.notes.items()}
        notable = ", ".join(f"{count} {note}" for note, count in counts.items() if count)
        yield _more(len(self.names) - max_rows, f" ({notable})" if notable else "")


def _single(fit: "Fit", extent: str, threshold: float, max_rows: int | None) -> Iterator[Block]:
    status = Status(int(fit.status))
    verdict = "" if status in (Status.CONVERGED, Status.SKIPPED) else "FAILED with "
    yield Paragraph(f"{extent} by {fit.method!r}: {verdict}{status.name}", is_strong=True)
    parameters = _Parameters.of(fit, np.True_)
    if status is not Status.CONVERGED:
        yield Paragraph(fit.message)
        if np.isfinite(fit.fun):
            yield Paragraph(
                f"It stopped at {_name_of_chi2(fit)} {fit.chi2:.6g}, which is not known to be a "
                "minimum, so no errors are shown."
            )
            names, notes = parameters.names[:max_rows], parameters.noted(max_rows)
            last = Column("last value", [f"{one:.6g}" for one in parameters.value[0, :max_rows]])
            yield Table([Column("parameter", names, False), last, Column("", notes, False)])
            yield from parameters.left_out(max_rows)
        return
    yield Paragraph(_statistics(fit, np.True_))
    yield from _estimates(fit, parameters, max_rows)
    yield from _correlations(fit, parameters, "correlation", threshold, max_rows)


def _estimates(fit: "Fit", parameters: _Parameters, max_rows: int | None) -> Iterator[Block]:
    values, errors = parameters.value[0, :max_rows], parameters.stderr[0, :max_rows]
    is_fixed = parameters.notes["fixed"][0, :max_rows]
    yield Table(
        [
            Column("parameter", parameters.names[:max_rows], False),
            Column("value", list(map(_number, values, errors))),
            Column("stderr", list(map(_error, np.where(is_fixed, np.nan, errors)))),
            *_intervals(fit, parameters, "", max_rows),
            Column("", parameters.noted(max_rows), False),
        ]
    )
    yield from parameters.left_out(max_rows)


def _batch(fit: "Fit", extent: str, threshold: float, max_rows: int | None) -> Iterator[Block]:
    counts, total = fit._counts(), fit.status.size
    converged = counts.get(Status.CONVERGED, 0)
    failed = total - converged - counts.get(Status.SKIPPED, 0)
    verdict = f": {failed} FAILED" if failed else ""
    title = f"{extent} by {fit.method!r}, in a batch of shape {fit.status.shape}{verdict}"
    yield Paragraph(title, is_strong=True)
    if counts:
        yield Paragraph(", ".join(f"{status.name} {count}" for status, count in counts.items()))
    if not converged:
        yield Paragraph("No fit converged.")
        return
    parameters = _Parameters.of(fit, fit.success)
    # Under `vmap`, a batch holds several global fits, whose shared values differ.
    is_shared = parameters.notes["shared"][0]
    is_common = is_shared & np.all((parameters.value == parameters.value[:1])[:, is_shared])
    if is_common.any():
        yield Paragraph(f"All curves together: {_statistics(fit, fit.success, of_all=True)}")
        yield from _estimates(fit, parameters.part(slice(1), is_common), max_rows)
    yield Paragraph(f"Medians of the {converged} that converged: {_statistics(fit, fit.success)}")
    if not is_common.all():
        yield from _spreads(fit, parameters.part(slice(None), ~is_common), max_rows)
    yield from _correlations(fit, parameters, "median correlation", threshold, max_rows)


def _spreads(fit: "Fit", parameters: _Parameters, max_rows: int | None) -> Iterator[Block]:
    converged = len(parameters.value)
    low, median, high = _quantiles(parameters.value[:, :max_rows], 0.16, 0.5, 0.84)
    (errors,) = _quantiles(parameters.stderr[:, :max_rows], 0.5)
    tallies = {note: flags[:, :max_rows].sum(axis=0) for note, flags in parameters.notes.items()}
    notes = [
        ", ".join(
            note if note in _KINDS and count == converged else f"{count} {note}"
            for note, count in zip(tallies, row, strict=True)
            if count
        )
        for row in zip(*tallies.values(), strict=True)
    ]
    errors = np.where(tallies["fixed"] == converged, np.nan, errors)
    yield Table(
        [
            Column("parameter", parameters.names[:max_rows], False),
            Column("median", list(map(_number, median, high - low))),
            Column("16%", list(map(_number, low, high - low))),
            Column("84%", list(map(_number, high, high - low))),
            Column("median stderr", list(map(_error, errors))),
            *_intervals(fit, parameters, "median ", max_rows),
            Column("", notes, False),
        ]
    )
    yield from parameters.left_out(max_rows)


def _name_of_chi2(fit: "Fit") -> str:
    return "chi2" if fit._is_deviance else "-2 log L"


def _statistics(fit: "Fit", chosen: Any, of_all: bool = False) -> str:
    """Those of each curve, or `of_all` in a global fit, whose criteria no single curve has."""
    dof, chi2 = (fit.details[TOTAL_DOF], fit.details[TOTAL_CHI2]) if of_all else (fit.dof, fit.chi2)
    figures = {"dof": dof, _name_of_chi2(fit): chi2}
    figures["reduced chi2"] = per_degree_of_freedom(chi2, dof) if fit._is_deviance else None
    if of_all or fit.shared is None:
        figures |= {"AIC": fit.aic, "BIC": fit.bic}
    medians = {
        name: _quantiles(figure[chosen].reshape(-1, 1), 0.5)[0].item()
        for name, figure in figures.items()
        if figure is not None
    }
    # Only differences of the criteria matter, so large ones keep their units' place.
    return ", ".join(
        f"{name} {_number(median, 10)}" for name, median in medians.items() if not np.isnan(median)
    )


def _intervals(
    fit: "Fit", parameters: _Parameters, prefix: str, max_rows: int | None
) -> Iterator[Column]:
    if parameters.interval is None:
        return
    lows, highs = (_quantiles(end[:, :max_rows], 0.5)[0] for end in parameters.interval)
    is_blank = parameters.notes["fixed"][:, :max_rows].all(axis=0) | np.isnan([lows, highs]).all(0)
    cells = [
        "" if blank else f"[{_number(low, high - low)}, {_number(high, high - low)}]"
        for low, high, blank in zip(lows.tolist(), highs.tolist(), is_blank, strict=True)
    ]
    levels: Any = [] if fit.level is None else np.unique(fit.level[fit.success])
    level = f"{100 * levels[0]:.6g}% " if len(levels) == 1 else ""
    yield Column(f"{prefix}{level}interval", cells)


def _correlations(
    fit: "Fit", parameters: _Parameters, heading: str, threshold: float, max_rows: int | None
) -> Iterator[Block]:
    # That a tied parameter follows the others is no news.
    own = np.flatnonzero(~parameters.notes["tied"].all(axis=0))
    first, second = (own[places] for places in np.triu_indices(len(own), 1))
    (medians,) = _quantiles(correlation(fit.cov[fit.success])[:, first, second], 0.5)
    large = np.flatnonzero(np.abs(medians) > threshold)
    if not large.size:
        return
    shown = large[np.argsort(-np.abs(medians[large]), kind="stable")][:max_rows]
    names = parameters.names
    pairs = [f"{names[first[pair]]}, {names[second[pair]]}" for pair in shown]
    values = [f"{medians[pair]:+.4f}" for pair in shown]
    yield Table([Column("parameters", pairs, False), Column(heading, values)])
    if len(shown) < len(large):
        yield _more(len(large) - len(shown), f" above {threshold:g}")


def _more(count: int, remark: str) -> Paragraph:
    return Paragraph(f"and {count} more{remark}; report(max_rows=None) shows all")


def _quantiles(rows: Any, *fractions: float) -> list[Any]:
    """Of each column, less its NaN. NumPy's own warn of a column of NaN, and spoil infinities."""
    ordered = np.sort(rows.astype(float), axis=0)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    columns, quantiles = np.arange(rows.shape[1]), []
    for place in (fraction * last for fraction in fractions):
        below, above = (ordered[end(place).astype(int), columns] for end in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            between = below * (1 - place % 1) + above * (place % 1)
        quantiles.append(np.where(below == above, below, between))
    return quantiles


def _number(value: float, uncertainty: float) -> str:
    """To six digits, or as many more as it takes to reach the second of the `uncertainty`."""
    digits = 6
    if 0 < uncertainty < abs(value) < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(uncertainty)) + 2
        digits = min(max(needed, digits), 15)
    return f"{value:.{digits}g}"


def _error(stderr: float) -> str:
    return "" if math.isnan(stderr) else f"{stderr:.3g}"
