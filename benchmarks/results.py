"""Raw results: a line of JSON for each run, in `results/`. Tables and plots are made from those.

A run that has its line is not made again. To renew some, give a part of their lines in AGAIN, such
as AGAIN='"ours"'. JOBS is how many untimed runs share the machine.
"""

import json
import os
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from joblib import Parallel, delayed

FOLDER = Path(__file__).with_name("results")

Run = dict[str, Any]


def grid(**values: Iterable[Any]) -> list[Run]:
    """Every combination. The first name changes slowest."""
    return [dict(zip(values, case, strict=True)) for case in product(*values.values())]


def measure(
    name: str, work: Callable[..., Run], cases: list[Run], timed: bool = False
) -> list[Run]:
    """Each case with the result of `work(**case)`. Runs that are `timed` go one at a time."""
    path = FOLDER / f"{name}.jsonl"
    if (again := os.environ.get("AGAIN")) and path.exists():
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(line for line in lines if again not in line))
    jobs = 1 if timed else int(os.environ.get("JOBS", 2))
    Parallel(jobs)(delayed(_run)(path, work, case) for case in cases if not _find(path, case))
    return [_find(path, case) for case in cases]


def column(runs: list[Run], key: str, **case: Any) -> list[Any]:
    """One result of the runs that fit `case`."""
    return [run[key] for run in runs if case.items() <= run.items()]


def spread(values: list[float], form: str = ",.4g") -> str:
    """The median, and the range."""
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def _find(path: Path, case: Run) -> Run:
    runs = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return next((run for run in runs if case.items() <= run.items()), {})


def _run(path: Path, work: Callable[..., Run], case: Run) -> None:
    short = json.loads(
        json.dumps(work(**case)), parse_float=lambda text: float(f"{float(text):.5g}")
    )
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps(case | short, ensure_ascii=False) + "\n")
