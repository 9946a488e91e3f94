"""A whole CartPole agent, from your own modules and loop: `python examples/agent.py`."""

from statistics import fmean

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from fdiv_torch import Transitions
from fdiv_torch.learning import Learner
from fdiv_torch.models import MLPValue, Normalizer

COPIES = 8


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh())
        self.head = nn.Linear(64, 2)

    def forward(self, obs: torch.Tensor) -> Categorical:
        return Categorical(logits=self.head(self.body(obs)), validate_args=False)


def main(steps: int = 50_000, seed: int = 0) -> tuple[int, float]:
    """Learn until the last 20 episodes average 475. Return the steps taken, and that average."""
    torch.manual_seed(seed)
    policy, normalizer = Policy(), Normalizer(4)
    learner = Learner(policy, MLPValue(4, activation="relu"), normalizer=normalizer)
    envs = [gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1")) for _ in range(COPIES)]
    obs = [env.reset(seed=seed * COPIES + copy)[0] for copy, env in enumerate(envs)]
    returns, taken, recent = [], 0, 0.0

    while taken < steps and recent < 475:
        rows = []
        for _ in range(learner.batch_size // COPIES):
            with torch.no_grad():
                actions = policy(normalizer(torch.from_numpy(np.stack(obs)))).sample().tolist()
            for copy, (env, action) in enumerate(zip(envs, actions, strict=True)):
                next_obs, reward, terminated, truncated, info = env.step(action)
                rows.append((obs[copy], action, reward, next_obs, terminated, truncated))
                obs[copy] = next_obs
                if terminated or truncated:
                    returns.append(info["episode"]["r"])
                    obs[copy], _ = env.reset()

        columns = (torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True))
        learner.update(Transitions.from_rollout(*(x.unflatten(0, (-1, COPIES)) for x in columns)))
        taken, recent = taken + len(rows), fmean(returns[-20:])
        print(f"{taken} steps: mean return {recent:.0f}")
    return taken, recent


if __name__ == "__main__":
    main()
