"""From what the user gave to a complete config, with everything refused that cannot work."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from gymnasium import Env, spaces

from fdiv_torch.config.settings import Config, resolve
from fdiv_torch.divergences import AlphaDivergence, FDivergence, JensenShannon
from fdiv_torch.envs.spaces import check_spaces
from fdiv_torch.errors import RunError
from fdiv_torch.solvers._jacobian import MAX_DENSE_CELLS
from fdiv_torch.solvers._newton import MAX_PARAMETERS

MAX_TABLE_CELLS = 20_000_000
MAX_NETWORK_WEIGHTS = 50_000_000
_FREE_ON_RESUME = ("steps", "checkpoint_seconds", "threads")


def plan(settings: Mapping[str, Any], env: Env) -> Config:
    """The config of a new run on `env`."""
    check_spaces(env.observation_space, env.action_space)
    both = env.observation_space, env.action_space
    tabular = all(isinstance(space, spaces.Discrete) for space in both)
    model = settings.get("model", "auto")
    if model == "auto":
        model = "table" if tabular else "mlp"
    if model == "table" and not tabular:
        raise RunError("model table needs Discrete observations and actions: set model to mlp")
    config = resolve(settings, model)
    _check_sizes(config, *map(spaces.flatdim, both))
    return config


def _check_sizes(config: Config, inputs: int, outputs: int) -> None:
    def limit(what: str, size: int, most: int, remedy: str) -> None:
        if size > most:
            raise RunError(f"{size:,} {what} are past the limit of {most:,}: {remedy}")

    if config.model == "table":
        remedy = "describe states as MultiDiscrete or Box, for a network"
        limit("table cells", inputs * outputs, MAX_TABLE_CELLS, remedy)
        if config.solver == "newton":
            limit("parameters for newton", inputs, MAX_PARAMETERS, "use solver adam")
        width = outputs
    else:
        sizes = [inputs, *config.hidden, outputs]
        weights = sum(a * b for a, b in pairwise(sizes))
        limit(
            "network weights", weights, MAX_NETWORK_WEIGHTS, "use smaller hidden layers or inputs"
        )
        width = max(*sizes, config.features if config.model == "fourier" else 0)
    cells = min(config.iteration_steps, config.steps) * width
    limit("numbers in a batch", cells, MAX_DENSE_CELLS, "lower iteration_steps")


def continued(stored: Config, settings: Mapping[str, Any], steps_done: int) -> Config:
    """The config of a resumed run. It may differ from the stored one only in how long it runs."""
    for key, value in settings.items():
        before = getattr(stored, key)
        if key == "env_kwargs":
            value = {**before, **value}
        unset = value is None or (key, value) == ("model", "auto")
        if not unset and key not in _FREE_ON_RESUME and value != before:
            raise RunError(
                f"{key} = {value!r} conflicts with the checkpoint, which has {before!r}: leave it "
                "out, or start a new run"
            )
    config = stored.model_copy(update={k: settings[k] for k in _FREE_ON_RESUME if k in settings})
    if config.steps < min(steps_done, stored.steps):
        raise RunError(f"steps = {config.steps} conflicts with the {steps_done} already taken")
    return config


def choose_divergence(config: Config, custom: object) -> FDivergence:
    """The divergence that the config names."""
    if config.divergence == "alpha":
        return AlphaDivergence(config.alpha)
    if config.divergence == "jensen_shannon":
        return JensenShannon()
    if not isinstance(custom, FDivergence):
        raise RunError("divergence is custom: pass it from Python, as train(..., divergence=...)")
    return custom
