"""The paper's own step for replay's real actions, as a rival to the gradient through Q.

As in MPO, actions are drawn from the slow policy and reweighted, and the actor is fitted to them.
"""

from typing import Any

import torch

from fdiv_torch import reweight
from fdiv_torch.learning.replay.actions import RealActions, Terms
from fdiv_torch.models.distributions import log_tanh_slope

DRAWS, BOUND = 16, 0.5


class Reweighted(RealActions):
    def terms(
        self, obs: Any, policy: Any, slow: Any, eta: float, weight: float, generator: Any
    ) -> Terms:
        with torch.no_grad():
            usual = super().terms(obs, policy, slow, eta, weight, generator)
            noises = torch.randn(DRAWS, *slow.mean.shape, generator=generator)
            drawn, densities = zip(*map(slow.rsample, noises), strict=True)
            surprise = torch.stack([*map(log_tanh_slope, drawn)], 1) - torch.stack(densities, 1)
            q = self.q.net(obs, torch.stack(drawn, 1).tanh()).amin(0).view(-1, DRAWS)
            uniform = torch.full((DRAWS,), 1 / DRAWS)
            wanted = reweight(q + weight * surprise, uniform, self.div, bound=BOUND).policy
        log_probs = torch.stack([*map(policy.normal_log_prob, drawn)], 1)
        return usual._replace(loss=-(wanted * log_probs).sum(1).mean())
