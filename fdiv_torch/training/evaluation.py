"""Loading a trained policy, and measuring it."""

import os
from contextlib import closing
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

import numpy as np

from fdiv_torch.config.settings import Config
from fdiv_torch.envs.making import EnvFactory, make_env
from fdiv_torch.envs.spaces import describe, rebuild, require_same
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.training.policy import Policy


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The policy of a run, from its folder or its checkpoint file. It needs no environment."""
    return _load(folder)[0]


def evaluate(
    folder: str | os.PathLike[str],
    episodes: int = 10,
    *,
    env: str | EnvFactory | None = None,
    deterministic: bool = True,
    max_steps: int = 10_000,
    seed: int = 0,
) -> dict[str, Any]:
    """Play a run's policy, on its own environment unless `env` is given.

    Returns:
        `returns`, one for each episode, their `mean_return` and `std_return`, and how many
        episodes were `capped` at `max_steps`.
    """
    if episodes < 1 or max_steps < 1 or seed < 0:
        raise RunError("episodes and max_steps must be at least 1, and seed at least 0")
    policy, config = _load(folder)
    kwargs = config.env_kwargs if env in (None, config.env) else {}
    rng = np.random.default_rng(seed)
    returns, capped = [], 0
    with closing(make_env(env or config.env, kwargs)) as world:
        require_same(world, [describe(policy.observation_space), describe(policy.action_space)])
        for episode in range(episodes):
            obs, info = world.reset(seed=int(rng.integers(2**31)))
            total = 0.0
            for step in range(max_steps):
                try:
                    action = policy.decide(
                        obs, info.get("action_mask"), None if deterministic else rng
                    )
                except ValueError as error:
                    raise RunError(f"episode {episode}, step {step}: {error}") from None
                obs, reward, terminated, truncated, info = world.step(action)
                total += float(reward)
                if not np.isfinite(total):
                    raise RunError(f"episode {episode}, step {step}: reward is NaN or infinite")
                if terminated or truncated:
                    break
            else:
                capped += 1
            returns.append(total)
    spread = {"mean_return": fmean(returns), "std_return": pstdev(returns)}
    return {"returns": returns, **spread, "capped": capped}


def _load(folder: str | os.PathLike[str]) -> tuple[Policy, Config]:
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / checkpoint.NAME
    state = checkpoint.load(path)
    with checkpoint.unpacking(path):
        config = Config(**state["config"])
        observations, actions = map(rebuild, state["spaces"])
        policy = Policy(observations, actions, config)
        policy.net.load_state_dict(state["policy"])
    return policy.eval(), config
