"""Gaussian bandits, and the baseline that section 3.3 compares with. Runs are batched."""

import math

import torch
from torch import Tensor

from fdiv_torch.bandit import BanditAgent, record_pull


class UCB:
    """Pulls each arm once, then the one with the highest mean + sqrt(2σ²·ln t / n)."""

    def __init__(self, arms: int, runs: int, variance: float) -> None:
        self._variance = variance
        self._values = torch.zeros(runs, arms, dtype=torch.float64)
        self._counts = torch.zeros(runs, arms, dtype=torch.long)

    def act(self, generator: torch.Generator | None = None) -> Tensor:
        pulls = max(int(self._counts[0].sum()), 2)
        bonus = (2 * self._variance * math.log(pulls) / self._counts).sqrt()
        return (self._values + bonus).argmax(1)

    def update(self, arm: Tensor, reward: Tensor) -> None:
        record_pull(self._values, self._counts, arm, reward)


def regret(
    agent: BanditAgent | UCB, means: Tensor, variance: float, steps: int, seed: int
) -> Tensor:
    """(steps, runs) cumulative regret on arms that pay N(`means`, `variance`), (runs, arms)."""
    generator = torch.Generator().manual_seed(seed)
    noise = math.sqrt(variance) * torch.randn(steps, len(means), generator=generator)
    pulled = means.new_empty(steps, len(means))
    for step in range(steps):
        arm = agent.act(generator)
        pulled[step] = means.gather(1, arm[:, None]).squeeze(1)
        agent.update(arm, pulled[step] + noise[step])
    return (means.amax(1) - pulled).cumsum(0)
