"""What a run reports as it goes: metrics.csv, TensorBoard events and a progress bar."""

import csv
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams, text
from tqdm import tqdm

from fdiv_torch.config.files import to_toml
from fdiv_torch.config.settings import Config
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
}


@contextmanager
def monitor(
    folder: Path, config: Config, steps: int, progress: bool
) -> Iterator[Callable[[Row], None]]:
    """Yield a function that logs one iteration of a run that has taken `steps` steps so far.

    What was logged past that point is dropped, since the run is about to take those steps again.
    The events are rebuilt from the rows that remain, so that the two always agree.
    """
    path = folder / NAME
    earlier = read_csv(path) if path.exists() else []
    earlier = [_whole(row) for row in earlier if row.get("env_steps", steps + 1) <= steps]
    write_csv(path, earlier, _TAGS)
    for stale in folder.glob("events.out.tfevents.*.fdiv"):
        stale.unlink()
    total = max(config.steps, steps)
    with (
        path.open("a", newline="", buffering=1) as table,
        (folder / f"events.out.tfevents.{time.time():.6f}.fdiv").open("wb", buffering=0) as events,
        tqdm(total=total, initial=steps, unit="step", mininterval=0.5, disable=not progress) as bar,
    ):
        # Unlike SummaryWriter this needs no thread, so a kill or a full disk loses nothing queued.
        records, rows = RecordWriter(events), csv.DictWriter(table, list(_TAGS))
        opened = time.time() - (earlier[-1]["seconds"] if earlier else 0)

        def record(seconds: float = 0, **event: Any) -> None:
            records.write(Event(wall_time=opened + seconds, **event).SerializeToString())

        def log(row: Row) -> None:
            rows.writerow(row)
            record(row["seconds"], step=int(row["env_steps"]), summary=_scalars(row))
            shown: Row = {key: row[key] for key in ("mean_return", "score") if key in row}
            bar.set_postfix(shown, refresh=False)
            bar.update(min(row["env_steps"], total) - bar.n)

        record(file_version="brain.Event:2")
        record(session_log=SessionLog(status=SessionLog.START))  # An open TensorBoard starts over.
        for summary in _settings(config):
            record(summary=summary)
        for row in earlier:
            record(row["seconds"], step=int(row["env_steps"]), summary=_scalars(row))
        yield log


def verdict(summary: dict[str, Any]) -> str:
    """How a run ended, in a line."""
    line = f"{summary['env_steps']} steps in {summary['seconds']:.1f} s."
    if summary["mean_return"] is not None:
        line += f" Mean return {summary['mean_return']:.5g}."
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
    return line


def _whole(row: Row) -> Row:
    return {key: int(value) if value.is_integer() else value for key, value in row.items()}


def _scalars(row: Row) -> Summary:
    tagged = ((_TAGS.get(key), value) for key, value in row.items())
    return Summary(value=[{"tag": tag, "simple_value": value} for tag, value in tagged if tag])


def _settings(config: Config) -> list[Summary]:
    flat = {k: v if isinstance(v, int | float) else str(v) for k, v in config if v is not None}
    experiment, session, _ = hparams(flat, {"charts/episodic_return": 0})
    # Indented, the config is a code block, and Markdown in it stays text.
    return [experiment, session, text("hyperparameters", textwrap.indent(to_toml(config), "    "))]
