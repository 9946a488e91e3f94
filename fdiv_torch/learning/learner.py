"""One step of policy iteration."""

import torch
from torch import Tensor, nn

from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.actors import make_actor
from fdiv_torch.learning.critics import make_critic
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models import GaussianPolicy, Normalizer, SoftmaxPolicy, TablePolicy
from fdiv_torch.transitions import Transitions


class Learner:
    """Evaluates a policy on its own batches, and improves it."""

    def __init__(
        self,
        policy: TablePolicy | SoftmaxPolicy | GaussianPolicy,
        value_net: nn.Module,
        div: FDivergence,
        settings: Settings,
        normalizer: Normalizer | None = None,
    ) -> None:
        self.critic = make_critic(value_net, normalizer, div, settings)
        self.actor = make_actor(policy, settings)

    def update(
        self, batch: Transitions, mask: Tensor | None, generator: torch.Generator
    ) -> dict[str, float]:
        """Improve the policy, and return figures to log."""
        weights, figures = self.critic.evaluate(batch, generator)
        if weights is not None:
            figures |= self.actor.improve(batch, mask, weights, generator)
        return figures
