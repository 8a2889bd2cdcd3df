"""What solves cost."""

from typing import TYPE_CHECKING

import numpy as np

from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._diagnose.compare import Comparison
from jaxbound._plot.common import BAD, GOOD, history_of, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    result: Result, *, of: str = "optimality", label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The `"optimality"` or the `"fun"` of a solve with `history=`, against its evaluations.

    A batch gets a line for each problem.
    """
    if of not in ("optimality", "fun"):
        raise ValueError(f"of must be 'optimality' or 'fun', but is {of!r}")
    history, ax = history_of(result), ax or new_axes()
    counts, values = (np.asarray(rows) for rows in (history.nfev, getattr(history, of)))
    counts, values = (rows.reshape(-1, rows.shape[-1]).T for rows in (counts, values))
    style = {"marker": "."} if counts.shape[1] == 1 else {"alpha": 0.3, "color": GOOD}
    ax.plot(counts, values, **style)[0].set_label(label or result.method)  # type: ignore[arg-type]
    if np.any(values > 0) and not np.any(values < 0):
        ax.set_yscale("log", nonpositive="clip")  # The line to a zero leaves through the floor.
    ax.locator_params("x", integer=True)
    ax.set(xlabel="evaluations", ylabel="objective" if of == "fun" else of)
    ax.legend()
    return ax


def comparison(table: Comparison, *, of: str = "nfev", ax: "Axes | None" = None) -> "Axes":
    """A bar for each row of `compare`: its `"nfev"`, `"run_time"` or `"compile_time"`."""
    titles = {"nfev": "evaluations", "run_time": "seconds to run"}
    titles["compile_time"] = "seconds to compile"
    if of not in titles:
        raise ValueError(f"of must be one of {', '.join(titles)}, but is {of!r}")
    ax = ax or new_axes(figsize=(7, 1.2 + 0.3 * len(table.rows)))
    sizes = [getattr(row, of) for row in table.rows]
    failures = [None if row.status is Status.CONVERGED else row.status.name for row in table.rows]
    bars = ax.barh(range(len(sizes)), sizes, color=[BAD if name else GOOD for name in failures])
    labels = [f"{size:.4g} {name or ''}" for size, name in zip(sizes, failures, strict=True)]
    ax.bar_label(bars, labels, padding=3)
    ax.set_yticks(range(len(sizes)), [f"{row.method}, {row.gradient}" for row in table.rows])
    ax.set(xlabel=titles[of], ylim=(len(sizes) - 0.4, -0.6))
    ax.margins(x=0.45 if any(failures) else 0.15)
    return ax
