"""What a run reports as it goes: metrics.csv, TensorBoard events and a progress bar."""

import csv
import math
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fdiv_torch.config.settings import Config
from fdiv_torch.records.events import Events
from fdiv_torch.records.files import read_csv, write_csv

NAME = "metrics.csv"
Row = dict[str, float]

# The columns of metrics.csv, and their TensorBoard tags: CleanRL's, where it has one.
_TAGS = {
    "iteration": None,
    "env_steps": None,
    "seconds": None,
    "episodes": None,
    "mean_return": "charts/episodic_return",
    "mean_length": "charts/episodic_length",
    "mean_reward": "charts/mean_reward",
    "steps_per_second": "charts/SPS",
    "average_reward": "exact/average_reward",
    "score": "exact/score",
    "dual": "losses/value_loss",
    "policy_loss": "losses/policy_loss",
    "entropy": "losses/entropy",
    "eta": "dual/eta",
    "divergence": "dual/divergence",
    "effective_sample_size": "dual/effective_sample_size",
    "residual": "dual/residual",
    "penalised": "dual/penalised",
    "clamped": "dual/clamped",
    "solver_steps": "solver/steps",
    "converged": "solver/converged",
    "skipped_updates": "solver/skipped_updates",
    "explained_variance": "losses/explained_variance",
    "policy_divergence": "policy/divergence",
    "policy_std": "policy/std",
    "eval_return": "eval/mean_return",
    "eval_length": "eval/mean_length",
    "updates": None,
    "held_out_td_error": "held_out/td_error",
    "held_out_policy_loss": "held_out/policy_loss",
}
# These get a column once a run has them, as do the user's own.
_OPTIONAL_TAGS = {
    "q_loss": "losses/qf_loss",
    "success_rate": "charts/success_rate",
    "eval_success_rate": "eval/success_rate",
}
_STOPPED = {
    "steps": "",
    "time": " It stopped at max_seconds.",
    "target": " It stopped at target_return.",
    "callback": " The callback stopped it.",
}


class Monitor:
    """Logs a run that has come `done` of `total` along the column `clock`.

    What was logged past that point is dropped, since the run is about to take those steps again.
    """

    def __init__(
        self, folder: Path, config: Config, clock: str, done: int, total: int, progress: bool
    ) -> None:
        self._path, self._clock, self._total = folder / NAME, clock, max(total, done)
        earlier = read_csv(self._path) if self._path.exists() else []
        self._rewrite([row for row in earlier if row.get(clock, done + 1) <= done])
        with ExitStack() as stack:
            self._events = stack.enter_context(closing(Events(folder, config, done)))
            bar = tqdm(
                total=self._total,
                initial=done,
                unit="update" if config.offline else "step",
                mininterval=0.5,
                disable=not (progress and watched()),
            )
            self._bar = stack.enter_context(bar)
            self.close = stack.pop_all().close

    def advance(self, steps: int) -> None:
        """Move the progress bar."""
        self._bar.update(min(steps, self._total - self._bar.n))

    def log(self, row: Row) -> None:
        """Record one iteration."""
        row = {key: value for key, value in row.items() if not math.isnan(value)}
        if row.keys() <= self._columns.keys():
            with self._path.open("a", newline="", encoding="utf-8") as table:
                csv.DictWriter(table, self._columns).writerow(row)
        else:
            self._rewrite([*read_csv(self._path), row])
        self._plot(row[self._clock], row)
        shown: Row = {
            key: row[key] for key in ("mean_return", "score", "eval_return") if key in row
        }
        self._bar.set_postfix(shown, refresh=False)

    def amend(self, more: Row) -> None:
        """Add to the last iteration's row."""
        if more and (rows := read_csv(self._path)):
            self._rewrite([*rows[:-1], rows[-1] | more])
            self._plot(rows[-1][self._clock], more)

    def _rewrite(self, rows: list[Row]) -> None:
        self._columns = dict.fromkeys([*_TAGS, *(key for row in rows for key in row)])
        write_csv(self._path, map(_whole, rows), self._columns)

    def _plot(self, step: float, row: Row) -> None:
        self._events.scalars(int(step), {tag: row[key] for key in row if (tag := _tag(key))})


def watched() -> bool:
    """Whether a progress bar would go to a terminal or a notebook, and not to a pipe or a file."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or getattr(sys.stderr, "isatty", bool)()


def _tag(column: str) -> str | None:
    if column.startswith("info_"):
        return column.replace("_", "/", 1)
    return (_TAGS | _OPTIONAL_TAGS).get(column, column if "/" in column else f"custom/{column}")


def verdict(summary: dict[str, Any]) -> str:
    """How a run ended, in a line."""
    line = f"{summary['env_steps']} steps in {summary['seconds']:.1f} s."
    if "updates" in summary:
        line = f"{summary['updates']} updates in {summary['seconds']:.1f} s."
    if "eval_return" in summary:
        line += f" Last return in evaluation {summary['eval_return']:.5g}."
    if summary["mean_return"] is not None:
        line += f" Mean return {summary['mean_return']:.5g}."
    elif summary["env_steps"]:
        line += " No episode has ended lately, so there is no mean return."
    if "success_rate" in summary:
        line += f" Success rate {summary['success_rate']:.0%}."
    if "best_return" in summary:
        line += f" Best return in evaluation {summary['best_return']:.5g}."
    if "score" in summary:
        line += (
            f" Exact average reward {summary['average_reward']:.5g}, against an optimum of "
            f"{summary['optimum']:.5g}: score {summary['score']:.3f}."
        )
    if summary["skipped_updates"]:
        line += (
            f" {summary['skipped_updates']} of {summary['iteration']} updates were skipped, as the "
            "dual did not converge: try a larger eta or a smaller bound."
        )
    return line + _STOPPED[summary["stopped"]]


def _whole(row: Row) -> Row:
    return {key: int(value) if float(value).is_integer() else value for key, value in row.items()}
