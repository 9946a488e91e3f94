"""Algorithm 1: collect, evaluate, improve."""

import json
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import torch
from gymnasium.vector import VectorEnv

from fdiv_torch.config.files import Source, gather, to_toml
from fdiv_torch.config.settings import Config
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.envs.making import EnvFactory, make_env, vectorise
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint, monitoring
from fdiv_torch.records.files import claimed, new_folder, replace_file
from fdiv_torch.training.collection import Collector
from fdiv_torch.training.interrupts import Interrupts
from fdiv_torch.training.planning import choose_divergence, continued, plan
from fdiv_torch.training.run import Run

CONFIG, SUMMARY = "config.toml", "summary.json"
Callback = Callable[[dict[str, float]], bool | None]


def train(
    config: Source = None,
    *,
    env: str | EnvFactory | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    divergence: str | FDivergence | None = None,
    callback: Callback | None = None,
    progress: bool = True,
    **settings: Any,
) -> dict[str, Any]:
    """Train a policy. Return what `summary.json` holds, and the run's folder as "out".

    Args:
        config: a TOML file, the name of a shipped one, or a mapping of settings.
        env: a Gymnasium id, or a function that makes one environment.
        out: the run's folder. By default a new one under `runs/`.
        resume: continue the run in `out`, or start it if there is none.
        divergence: your own `FDivergence`, or the name of a built-in one.
        callback: gets each iteration's row of metrics. Returning true ends the run.
        progress: show a progress bar and messages.
        **settings: any config key, such as `alpha=1` or `steps=50_000`.

    Raises:
        RunError: if a setting, a file or the environment is at fault.
    """
    given = gather(config, {**settings, **_as_settings(env, divergence)})
    if resume and out is None:
        raise RunError("resume needs out, the folder of the run")
    folder = None if out is None else Path(out).expanduser()
    say = print if progress else lambda message: None
    with ExitStack() as stack:
        stored = None
        if folder is not None and folder.exists():
            stack.enter_context(claimed(folder))
            stored = _stored_run(folder, resume)
        run, envs = _prepare(given, stored, env, divergence, stack)
        config_text = to_toml(run.config)
        if folder is None or not folder.exists():  # Only now, so that a refusal leaves no litter.
            folder = folder or new_folder(Path("runs"), run.config.env)
            stack.enter_context(claimed(folder))
            _stored_run(folder, resume=False)
        start = "Resuming" if stored else "Starting"
        say(f"{start} in {folder} at step {run.counts['env_steps']}, with model {run.config.model}")
        (folder / SUMMARY).unlink(missing_ok=True)
        checkpoint.save(folder / checkpoint.NAME, run.state_dict())
        replace_file(folder / CONFIG, config_text.encode())
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(run.config.threads)
        with monitoring.monitor(folder, run.config, run.counts["env_steps"], progress) as log:
            _iterate(run, envs, folder / checkpoint.NAME, log, callback)
        summary = run.summary()
        replace_file(folder / SUMMARY, json.dumps(summary, indent=2).encode())
    say(monitoring.verdict(summary))
    return {**summary, "out": str(folder)}


def _iterate(
    run: Run, envs: VectorEnv, path: Path, log: Callback, callback: Callback | None
) -> None:
    config = run.config
    saved = time.perf_counter()
    began = saved - run.counts["seconds"]
    whole = True  # Whether the run stands between two iterations, and so is fit to be saved.
    with Interrupts() as interrupts, torch.enable_grad():
        try:
            restarts = config.gamma == 1
            collector = Collector(envs, run.policy, run.rng, restarts, run.counts["env_steps"])
            while size := run.next_batch_size():
                rollout = collector.collect(size)
                with interrupts.held():
                    whole, generator = False, run.generator()
                    figures = run.learner.update(rollout.batch, rollout.mask, generator)
                    run.record(rollout, figures, time.perf_counter() - began)
                    log(run.latest)
                    whole = True
                if callback is not None and callback(dict(run.latest)):
                    break
                if time.perf_counter() - saved >= config.checkpoint_seconds:
                    checkpoint.save(path, run.state_dict())
                    saved = time.perf_counter()
        finally:
            if whole:
                with interrupts.held():
                    checkpoint.save(path, run.state_dict())


def _as_settings(env: object, divergence: object) -> dict[str, Any]:
    """What a config can record of two arguments that may be Python objects."""
    settings: dict[str, Any] = {}
    if isinstance(env, str):
        settings["env"] = env
    elif env is not None:
        settings["env"] = ""
    if type(divergence) is AlphaDivergence:
        settings |= {"divergence": "alpha", "alpha": divergence.alpha}
    elif divergence is not None:
        settings["divergence"] = "custom" if isinstance(divergence, FDivergence) else divergence
    return settings


def _stored_run(folder: Path, resume: bool) -> tuple[Path, dict[str, Any]] | None:
    """The checkpoint to go on from, or None if the folder is free for a new run."""
    names = checkpoint.NAME, monitoring.NAME, CONFIG, SUMMARY
    found = [name for name in names if (folder / name).exists()]
    if found and not resume:
        raise RunError(f"{folder} already holds {found[0]}: add --resume, or choose another --out")
    path = folder / checkpoint.NAME
    return (path, checkpoint.load(path)) if found else None


def _prepare(
    given: dict[str, Any],
    stored: tuple[Path, dict[str, Any]] | None,
    env: str | EnvFactory | None,
    divergence: object,
    stack: ExitStack,
) -> tuple[Run, VectorEnv]:
    """Make the run, new or restored, and its environments, which `stack` will close."""
    config = None
    if stored is not None:
        path, state = stored
        with checkpoint.unpacking(path):
            before, steps_done = Config(**state["config"]), state["counts"]["env_steps"]
        config = continued(before, given, steps_done)
        given = dict(config)
    source, kwargs = env or given.get("env", ""), given.get("env_kwargs", {})
    envs = [stack.enter_context(closing(make_env(source, kwargs)))]
    config = config or plan(given, envs[0])
    run = Run(config, envs[0], choose_divergence(config, divergence))
    if stored is not None:
        with checkpoint.unpacking(path):
            run.load_state_dict(state)
    for _ in range(config.num_envs - 1):
        envs.append(stack.enter_context(closing(make_env(source, kwargs))))
    return run, vectorise(envs)
