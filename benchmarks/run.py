"""Run the benchmarks, rewrite their tables in docs/benchmarks.md, and draw the charts.

Each has a process of its own. Several of these commands may run at once, on different cores.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import chart
from filelock import FileLock

FOLDER = Path(__file__).resolve().parent
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
# The page is the list of benchmarks: each has a pair of markers with its script's name.
SECTION = re.compile(r"<!-- (\w+) -->\n.*?<!-- /\1 -->", re.DOTALL)
CHARTS = {"fits": (chart.draw_speed, "speed.svg"), "total_wait": (chart.draw_wait, "waiting.svg")}


def lock() -> FileLock:
    return FileLock(Path(tempfile.gettempdir()) / "jaxbound-benchmarks.lock")


def publish(name: str, report: str) -> None:
    section = f"<!-- {name} -->\n\n{report.strip()}\n\n<!-- /{name} -->"
    with lock():
        page = PAGE.read_text(encoding="utf-8")
        page = SECTION.sub(lambda old: section if old[1] == name else old[0], page)
        PAGE.write_text(page, encoding="utf-8")
    if name in CHARTS:
        draw, file = CHARTS[name]
        draw(report, PAGE.with_name(file))


def run(name: str) -> bool:
    """Whether the benchmark succeeded. If not, its table stays as it was."""
    print(f"## {name}\n", flush=True)
    start, report = time.perf_counter(), ""
    command = [sys.executable, "-X", "utf8", FOLDER / f"{name}.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            report += line
    print(f"{name} took {time.perf_counter() - start:.0f} s.\n", flush=True)
    if process.returncode == 0 and report:  # One that lacks its hardware prints none.
        publish(name, report)
    return process.returncode == 0


def main() -> None:
    with lock():
        known = SECTION.findall(PAGE.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no benchmark named {', '.join(unknown)}; choose from {', '.join(known)}")
    if failed := [name for name in names if not run(name)]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
