"""Doing many runs at once, on this machine or on a Ray cluster."""

import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from joblib import Parallel, delayed, parallel_config

from fdiv_torch._imports import extra
from fdiv_torch.errors import RunError
from fdiv_torch.records import events
from fdiv_torch.records.files import replace_file
from fdiv_torch.records.folder import SUMMARY
from fdiv_torch.training.loop import train

Tasks = dict[Path, dict[str, Any]]  # Each run's folder, and its settings.
Outcome = tuple[Path, str | None]  # A folder, and what went wrong if anything did.


def run_here(tasks: Tasks, jobs: int | None) -> Iterator[Outcome]:
    """Through joblib. A run that was cut off is resumed."""
    # Workers outlive a call, and know neither today's folder nor the ids registered here.
    left, attempt = (
        dict(tasks),
        delayed(partial(_attempt_here, os.getcwd(), sys.path, _specs(tasks))),
    )
    with parallel_config("loky", inner_max_num_threads=1):
        try:
            parallel = Parallel(jobs or -1, return_as="generator_unordered", batch_size=1)
            for folder, error in parallel(attempt(*task) for task in tasks.items()):
                del left[folder]
                yield folder, error
        except BrokenExecutor:  # One dead process ends them all. Find it by going one at a time.
            for task in left.items():
                try:
                    yield from Parallel(2)([attempt(*task)])
                except BrokenExecutor:
                    yield task[0], "its process crashed or was killed"


def run_on_ray(tasks: Tasks, address: str) -> Iterator[Outcome]:
    """Each run's files come back as its result, so the machines need share no disk."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray: Any = extra("ray", "ray", "a sweep on Ray")
    with ExitStack() as stack:
        if not ray.is_initialized():
            try:
                ray.init(address, include_dashboard=False if address == "local" else None)
            except (ConnectionError, ValueError) as error:
                raise RunError(f"no Ray cluster at {address!r}: {error}") from error
            stack.callback(ray.shutdown)
        remote = ray.remote(num_cpus=1, max_retries=1)(_attempt_elsewhere)
        pending = {
            remote.remote(settings, _specs(tasks)): folder for folder, settings in tasks.items()
        }
        while pending:
            (done,), _ = ray.wait(list(pending))
            folder = pending.pop(done)
            try:
                files, failure = ray.get(done)
            except ray.exceptions.RayError as error:
                files, failure = {}, f"{type(error).__name__}: {error}"
            if failure is None:
                folder.mkdir(exist_ok=True)
                for stale in folder.glob(events.PATTERN):
                    stale.unlink()
                for name in sorted(files, key=SUMMARY.__eq__):  # Last: it marks the run as done.
                    (folder / name).parent.mkdir(exist_ok=True)
                    replace_file(folder / name, files[name])
            yield folder, failure


def _specs(tasks: Tasks) -> dict[str, EnvSpec]:
    ids = {settings.get("env", "") for settings in tasks.values()}
    return {name: gym.registry[name] for name in ids & gym.registry.keys()}


def _attempt_here(
    cwd: str, path: list[str], specs: dict[str, EnvSpec], folder: Path, settings: dict[str, Any]
) -> Outcome:
    os.chdir(cwd)
    sys.path[:] = path
    gym.registry.update(specs)
    return _attempt(folder, settings)


def _attempt(folder: Path, settings: dict[str, Any]) -> Outcome:
    try:
        train(settings, out=folder, resume=True, progress=False)
    except Exception as error:
        return folder, str(error) if isinstance(error, RunError) else repr(error)
    return folder, None


def _attempt_elsewhere(
    settings: dict[str, Any], specs: dict[str, EnvSpec]
) -> tuple[dict[str, bytes], str | None]:
    gym.registry.update(specs)
    with tempfile.TemporaryDirectory() as scratch:
        folder, error = _attempt(Path(scratch), settings)
        files = filter(Path.is_file, folder.rglob("[!.]*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}, error
