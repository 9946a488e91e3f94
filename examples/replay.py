"""Pendulum in a few thousand steps, from your own loop: `python examples/replay.py`."""

import gymnasium as gym
import numpy as np
import torch

from fdiv_torch import Transitions
from fdiv_torch.learning import ReplayLearner
from fdiv_torch.models import NetworkPolicy


def main(steps: int = 6000, seed: int = 0) -> list[float]:
    """Return the return of each episode."""
    torch.manual_seed(seed)
    env = gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    policy = NetworkPolicy(3, reals=1, hidden=(128, 128), activation="relu", squashed=True)
    learner = ReplayLearner(policy)
    (obs, _), rows, returns = env.reset(seed=seed), [], [0.0]

    for _ in range(steps):
        with torch.no_grad():
            action = policy.distribution(torch.from_numpy(obs)[None]).sample()[0].numpy()
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs, returns[-1] = next_obs, returns[-1] + float(reward)
        if terminated or truncated:
            print(f"episode {len(returns)}: return {returns[-1]:.0f}")
            obs, returns = env.reset()[0], [*returns, 0.0]
        if len(rows) == learner.batch_size:
            *columns, cut = map(np.array, zip(*rows, strict=True))
            learner.update(Transitions(*columns, truncated=cut))
            rows = []
    return returns[:-1]


if __name__ == "__main__":
    main()
