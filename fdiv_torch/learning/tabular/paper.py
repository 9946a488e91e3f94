"""The paper's Algorithm 1, which at α = 1 is REPS: solve the dual, then follow its weights."""

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.improvement import reweight_table
from fdiv_torch.learning.base import TensorMetrics
from fdiv_torch.learning.on_policy.critic import Critic, grouped
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models import TablePolicy
from fdiv_torch.transitions import Transitions


class PaperTable(nn.Module):
    """A table, which takes the exact step (12)."""

    def __init__(self, policy: TablePolicy, critic: Critic, settings: Settings) -> None:
        super().__init__()
        self.policy, self.critic, self._settings = policy, critic, settings
        self.temperature = Temperature(settings)

    def update(
        self,
        batch: Transitions,
        masks: tuple[Tensor, ...],
        lr_share: float,
        generator: torch.Generator | None,
    ) -> TensorMetrics:
        """As `OnPolicy.update`."""
        policy, critic, dual = self.policy, self.critic, self.critic.dual
        batch, advantage, metrics = critic.fit(
            grouped(batch), self.temperature, lr_share, generator
        )
        self.temperature.advance(eta := float(dual.eta), batch.reward)
        if advantage is None:
            return metrics | {"eta": eta}
        metrics |= dual.conjugate.describe(advantage / eta, batch.pairs.mass, batch.pairs.index)

        weights = dual.conjugate.weight(batch.pairs.to_rows(advantage) / eta)
        old = policy.distribution(batch.obs, *masks)
        policy.probs = reweight_table(policy.probs, batch, weights, self._settings.unsampled)
        new = policy.distribution(batch.obs, *masks)

        moved = float(dual.div(new.log_probs.exp(), old.log_probs.exp()).mean())
        entropy = float(old.entropy().mean())
        return metrics | {"eta": eta, "entropy": entropy, "policy_divergence": moved}
