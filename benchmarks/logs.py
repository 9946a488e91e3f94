"""Logs for benchmarks, as dicts of arrays."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from fdiv_torch.data.log import Hints
from fdiv_torch.data.reading import read_log
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.training import load_policy, train

Arrays = dict[str, np.ndarray]

_KEYS = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"


def record(env_id: str, act: Callable[[Any], Any] | None, rows: int) -> Arrays:
    """Whole episodes, until there are that many rows. Without `act`, play is random."""
    env, steps = gym.make(env_id), []
    env.reset(seed=0)
    env.action_space.seed(0)
    while len(steps) < rows:
        (obs, _), over = env.reset(), False
        while not over:
            action = act(obs) if act else env.action_space.sample()
            next_obs, reward, terminated, truncated, _ = env.step(action)
            steps.append((obs, action, reward, next_obs, terminated, truncated))
            obs, over = next_obs, terminated or truncated
    return dict(zip(_KEYS, map(np.array, zip(*steps, strict=True)), strict=True))


def trained(env_id: str, steps: int, until: float = math.inf) -> Callable[[Any], Any]:
    """A policy that draws its actions, stopped at that many steps or at that return."""

    def reached(row: dict[str, float]) -> bool:
        return row["mean_return"] > until

    with tempfile.TemporaryDirectory() as out:
        train(env=env_id, seed=10, steps=steps, callback=reached, out=out, progress=False)
        policy = load_policy(out)
    torch.manual_seed(0)
    return lambda obs: policy.act(obs, deterministic=False)


def published(path: Path) -> Arrays:
    """A file's rows, so that its rewards can be scaled and a peer can be given the same."""
    log = read_log(path, Hints())
    batch, space = log.batch, log.action_space
    action = Actions(space).decode(batch.action)[0].numpy().astype(space.dtype)
    columns = *batch.obs, action, batch.reward, *batch.next_obs, batch.terminated, batch.truncated
    return dict(zip(_KEYS, map(np.asarray, columns), strict=True))
