"""Draws the README's charts from what `fits.py` and `total_wait.py` print."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

SOLVERS = {
    "jaxbound": "jaxbound",
    "C": "plain C",
    "C, -ffast-math": "C, -ffast-math",
    "Optimistix": "Optimistix, vmap",
    "SciPy": "SciPy, a loop",
}


OURS = "#1a66c2"


def draw_speed(report: str, path: Path) -> None:
    header, rows = _table_in(report)
    times: dict[str, dict[str, str]] = {}
    for row in rows:
        times.setdefault(row[0], {})[row[1]] = row[header.index("µs per fit")]

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    panels = figure.subplots(1, len(times), sharex=True, sharey=True)
    colours = [OURS if solver == "jaxbound" else "#b4bac2" for solver in SOLVERS]
    for axes, (workload, cells) in zip(panels, times.items(), strict=True):
        labels = [cells[solver] for solver in SOLVERS]
        values = list(map(_number, labels))
        bars = axes.barh(list(SOLVERS.values()), values, color=colours, log=True)
        axes.bar_label(bars, labels, padding=3)
        axes.set_title(workload, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", left=False)
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.minorticks_off()
    panels[0].set_xlim(0.1, 8 * panels[0].get_xlim()[1])
    panels[0].invert_yaxis()
    figure.suptitle("Microseconds per bounded fit (log scale, shorter is faster)", fontsize=11)
    _save(figure, report, path)


def draw_wait(report: str, path: Path) -> None:
    header, rows = _table_in(report)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    for place, colour in enumerate([OURS, "#7d858f", "#c98a2b"], 1):
        points = [(_number(row[0]), _number(row[place])) for row in rows if row[place]]
        label = header[place].removesuffix(", s")
        axes.loglog(*zip(*points, strict=True), "o-", color=colour, markersize=4, label=label)
    axes.set(xlabel="curves", ylabel="seconds")
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False, loc="lower right")
    figure.suptitle("The whole wait for a first call, compilation included", fontsize=11)
    _save(figure, report, path)


def _table_in(report: str) -> tuple[list[str], list[list[str]]]:
    lines = (line for line in report.splitlines() if line.startswith("|"))
    header, _, *rows = (line[2:-2].split(" | ") for line in lines)
    return header, rows


def _number(cell: str) -> float:
    return float(cell.replace(",", ""))


def _save(figure: Figure, report: str, path: Path) -> None:
    figure.supxlabel(report.splitlines()[0], fontsize=8, color="#555555")
    # With a fixed salt and no date, the same figures give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "jaxbound"}):
        figure.savefig(path, metadata={"Date": None})
