"""Algorithm 1: collect, evaluate, improve."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from typing import Any, SupportsFloat

import numpy as np
import torch

from fdiv_torch.config.sources import Source, gather
from fdiv_torch.data.reading import Source as LogSource
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs.making import EnvFactory
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.records.monitoring import Monitor, verdict
from fdiv_torch.reports.wording import sentence
from fdiv_torch.training.build import Objects, build_run
from fdiv_torch.training.evaluator import Evaluator
from fdiv_torch.training.interrupts import Interrupts
from fdiv_torch.training.run import Run

Callback = Callable[[dict[str, float]], bool | Mapping[str, float] | None]


class _OutOfTime(Exception):
    """Ends a run in the middle of collecting a batch."""


def train(
    config: Source = None,
    *,
    env: str | EnvFactory | None = None,
    eval_env: str | EnvFactory | None = None,
    data: LogSource | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    divergence: str | FDivergence | None = None,
    encoder: str | EncoderFactory | None = None,
    callback: Callback | None = None,
    progress: bool = True,
    **settings: Any,
) -> dict[str, Any]:
    """Train a policy. Return what `summary.json` holds, and the run's folder as "out".

    Args:
        config: a TOML file, the name of a shipped one, or a mapping of settings.
        env: a Gymnasium id, a function that makes one environment, a vector environment, or a
            function that makes that.
        eval_env: the same, for evaluations. Without `eval_every` there is one, at the end.
        data: a log to learn from, in place of playing: a path, a table, a dict of arrays or
            a `Transitions`. Then `env` is optional, and gives the spaces and any evaluations.
        out: the run's folder. By default a new one under `runs/`.
        resume: continue the run in `out`, or start it if there is none.
        divergence: your own `FDivergence`, or the name of a built-in one.
        encoder: a function from the observation space to a module that maps float32
            observations to (N, features). The policy and the value function each get one.
        callback: gets each iteration's row of metrics. Returning true ends the run. Numbers that
            it adds to the row, or returns in a dict, are logged too.
        progress: show a progress bar and messages.
        **settings: any config key, such as `alpha=1` or `steps=50_000`.

    Raises:
        RunError: if a setting, a file or the environment is at fault.
    """
    objects = Objects(env, divergence, encoder, data, eval_env)
    given = gather(config, settings | objects.as_settings())

    def say(message: str) -> None:
        if progress:
            print(message.encode(errors="replace").decode())  # A file's name may be any bytes.

    with ExitStack() as stack:
        folder = RunFolder(out, resume, stack)
        run, recipe = build_run(given, objects, folder, stack)
        evaluator = Evaluator(run, recipe, eval_env, folder, stack)
        folder.begin(run.config, run.save)
        say(
            f"{'Resuming' if folder.stored else 'Starting'} in {folder.shown} at step {run.done}, "
            f"with model {run.config.model} and {run.announcement()}"
        )
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(run.config.threads)
        monitor = Monitor(folder.path, run.config, run.clock, run.done, run.total, progress)
        with closing(monitor):
            stopped = _iterate(run, folder, evaluator, monitor, callback)
        summary: dict[str, Any] = (
            run.conclude(folder.path) | evaluator.summary() | {"stopped": stopped}
        )
        folder.finish(summary)
    say(verdict(summary))
    if "estimate" in summary:
        say(f"{folder.shown / 'report.md'} has the report.")
        say(sentence(summary["estimate"], summary["log"]))
    return {**summary, "out": str(folder.shown)}


def _iterate(
    run: Run, folder: RunFolder, evaluator: Evaluator, monitor: Monitor, callback: Callback | None
) -> str:
    """Return why the run ended."""
    config, saved = run.config, time.perf_counter()
    began, deadline = saved - run.counts["seconds"], saved + (config.max_seconds or math.inf)
    whole = True  # Whether the run stands between two iterations, and so is fit to be saved.
    stopped = "steps" if run.done >= run.total else ""

    def tick(steps: int) -> None:
        monitor.advance(steps)
        if time.perf_counter() > deadline:
            raise _OutOfTime

    with Interrupts() as interrupts:
        try:
            while not stopped:
                try:
                    data = run.gather(tick)
                except _OutOfTime:
                    monitor.amend(last := evaluator.metrics(last=True))
                    run.latest |= last
                    return "time"
                with ExitStack() as afterwards:
                    with interrupts.held():
                        whole = False
                        run.record(run.improve(data), time.perf_counter() - began)
                        afterwards.callback(monitor.log, run.latest)
                        whole = True
                    run.latest |= evaluator.metrics(last=run.done >= run.total)
                    stopped = _reason_to_stop(run, callback)
                    run.latest |= evaluator.metrics(last=bool(stopped))
                if not stopped and time.perf_counter() - saved >= config.checkpoint_seconds:
                    run.save(folder.path)
                    saved = time.perf_counter()
        finally:
            if whole:
                with interrupts.held():
                    run.save(folder.path)
    return stopped


def _reason_to_stop(run: Run, callback: Callback | None) -> str:
    """Or "" to go on."""
    if callback is not None and _call(callback, run):
        return "callback"
    target = run.config.target_return
    measured = run.latest.get("eval_return") if run.config.eval_every else run.training_return()
    if target is not None and measured is not None and measured >= target:
        return "target"
    return "steps" if run.done >= run.total else ""


def _call(callback: Callback, run: Run) -> bool:
    """Whether it asks to stop. Its own scalars join the run's latest row."""
    unknown = {"mean_return": math.nan, "mean_length": math.nan} if run.clock == "env_steps" else {}
    answer = callback(row := unknown | run.latest)
    for key, value in (row | dict(answer) if isinstance(answer, Mapping) else row).items():
        if key not in run.latest and key not in unknown and isinstance(value, SupportsFloat):
            run.latest[str(key)] = float(value)
    if isinstance(answer, Mapping) or not answer:
        return False
    if np.asarray(answer).dtype != bool:
        warnings.warn(
            f"the callback ended the run by returning {answer!r:.40}; return None to go on",
            stacklevel=5,
        )
    return True
