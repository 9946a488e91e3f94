"""Logs for benchmarks: recorded from a policy, as a dict of arrays."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

_KEYS = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"


def record(env_id: str, act: Callable[[Any], Any] | None, rows: int) -> dict[str, np.ndarray]:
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
