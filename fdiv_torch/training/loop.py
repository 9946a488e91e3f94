"""Algorithm 1: collect, evaluate, improve."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import torch

from fdiv_torch.config.sources import Source, gather
from fdiv_torch.data.reading import Source as LogSource
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs.making import EnvFactory
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.records.monitoring import Monitor, verdict
from fdiv_torch.training.build import Objects, build_run
from fdiv_torch.training.evaluator import Evaluator
from fdiv_torch.training.interrupts import Interrupts
from fdiv_torch.training.run import Run

Callback = Callable[[dict[str, float]], bool | None]


def train(
    config: Source = None,
    *,
    env: str | EnvFactory | None = None,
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
        env: a Gymnasium id, or a function that makes one environment.
        data: a log to learn from, in place of playing: a path, a dict of arrays or a
            `Transitions`. Then `env` is optional, and gives the spaces and any evaluations.
        out: the run's folder. By default a new one under `runs/`.
        resume: continue the run in `out`, or start it if there is none.
        divergence: your own `FDivergence`, or the name of a built-in one.
        encoder: a function from the observation space to a module that maps float32
            observations to (N, features). The policy and the value function each get one.
        callback: gets each iteration's row of metrics. Returning true ends the run.
        progress: show a progress bar and messages.
        **settings: any config key, such as `alpha=1` or `steps=50_000`.

    Raises:
        RunError: if a setting, a file or the environment is at fault.
    """
    objects = Objects(env, divergence, encoder, data)
    given = gather(config, settings | objects.as_settings())
    say = print if progress else lambda message: None
    with ExitStack() as stack:
        folder = RunFolder(out, resume, stack)
        run, recipe = build_run(given, objects, folder, stack)
        evaluator = stack.enter_context(closing(Evaluator(run, recipe, folder)))
        folder.begin(run.config, run.state_dict())
        say(
            f"{'Resuming' if folder.stored else 'Starting'} in {folder.shown} at step {run.done}, "
            f"with model {run.config.model} and {run.announcement()}"
        )
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(run.config.threads)
        monitor = Monitor(folder.path, run.config, run.clock, run.done, run.total, progress)
        with closing(monitor):
            _iterate(run, folder, evaluator, monitor, callback)
        summary = run.summary() | evaluator.summary()
        folder.finish(summary)
    say(verdict(summary))
    return {**summary, "out": str(folder.shown)}


def _iterate(
    run: Run, folder: RunFolder, evaluator: Evaluator, monitor: Monitor, callback: Callback | None
) -> None:
    saved = time.perf_counter()
    began = saved - run.counts["seconds"]
    whole = True  # Whether the run stands between two iterations, and so is fit to be saved.
    with Interrupts() as interrupts:
        try:
            while run.done < run.total:
                data = run.gather(monitor.advance)
                with ExitStack() as afterwards:
                    with interrupts.held():
                        whole = False
                        run.record(run.improve(data), time.perf_counter() - began)
                        afterwards.callback(monitor.log, run.latest)
                        whole = True
                    run.latest |= evaluator.metrics()
                if callback is not None and callback(dict(run.latest)):
                    break
                if time.perf_counter() - saved >= run.config.checkpoint_seconds:
                    folder.save(run.state_dict())
                    saved = time.perf_counter()
        finally:
            if whole:
                with interrupts.held():
                    folder.save(run.state_dict())
