"""The bandit agent of section 3."""

from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import finite, positive
from fdiv_torch.divergences import FDivergence
from fdiv_torch.reweighting import reweight


class BanditAgent(nn.Module):
    """Keeps each arm's mean reward, and now and then moves its policy towards them by (5).

    Args:
        arms: how many arms there are.
        div: the divergence.
        eta: the first temperature, in units of reward.
        eta_decay: multiplies η after each move.
        eta_floor: the decay stops at this fraction of the first η.
        update_every: pulls between moves.
        initial_value: what an arm is worth until it is pulled. Set it on your rewards' scale.
        runs: this many independent agents at once. Arms and rewards are then (runs,).

    Attributes:
        policy, values, counts: (arms,), or (runs, arms).
    """

    policy: Tensor
    values: Tensor
    counts: Tensor
    eta: Tensor

    def __init__(
        self,
        arms: int,
        div: FDivergence,
        eta: float = 1.0,
        *,
        eta_decay: float = 0.8,
        eta_floor: float = 0.01,
        update_every: int = 20,
        initial_value: float = 0.0,
        runs: int | None = None,
    ) -> None:
        super().__init__()
        shape = (arms,) if runs is None else (runs, arms)
        if min(*shape, update_every) < 1:
            raise ValueError("arms, runs and update_every must be at least 1")
        if not (0 < eta_decay <= 1 and 0 < eta_floor <= 1):
            raise ValueError("eta_decay and eta_floor must be in (0, 1]")
        self.div, self.update_every = div, update_every
        self._decay, self._lowest = eta_decay, eta_floor * positive("eta", eta)
        self.register_buffer("eta", torch.tensor(eta, dtype=torch.float64))
        self.register_buffer("policy", self.eta.new_full(shape, 1 / arms))
        self.register_buffer("values", self.eta.new_full(shape, initial_value))
        self.register_buffer("counts", torch.zeros(shape, dtype=torch.long))
        finite("initial_value", self.values)

    def act(self, generator: torch.Generator | None = None) -> Tensor:
        """Draw the arm to pull: an integer tensor, () or (runs,)."""
        return torch.multinomial(self.policy, 1, generator=generator).squeeze(-1)

    @torch.no_grad()
    def update(self, arm: Any, reward: Any) -> None:
        """Record that `arm` paid `reward`."""
        arm = torch.as_tensor(arm, device=self.values.device)
        reward = torch.as_tensor(reward, dtype=self.values.dtype, device=self.values.device)
        *shape, arms = self.values.shape
        if list(arm.shape) != shape or list(reward.shape) != shape:
            raise ValueError(f"arm and reward must both have shape {tuple(shape)}")
        if arm.is_floating_point() or arm.min() < 0 or arm.max() >= arms:
            raise ValueError(f"arm must hold integers from 0 to {arms - 1}")
        finite("reward", reward)
        record_pull(self.values, self.counts, arm.long(), reward)
        if self.counts.view(-1, arms)[0].sum() % self.update_every == 0:
            self.policy = reweight(self.values, self.policy, self.div, self.eta).policy
            self.eta = (self.eta * self._decay).clamp(min=self._lowest)


def record_pull(values: Tensor, counts: Tensor, arm: Tensor, reward: Tensor) -> None:
    """Add one reward for each run to the running means, in place."""
    index = arm.unsqueeze(-1)
    count, mean = counts.gather(-1, index) + 1, values.gather(-1, index)
    counts.scatter_(-1, index, count)
    values.scatter_(-1, index, mean.lerp(reward.unsqueeze(-1), 1 / count.to(mean)))
