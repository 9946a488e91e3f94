"""The paper's Algorithm 1, which at α = 1 is REPS: solve the dual, then follow its weights."""

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.improvement import reweight_table
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.on_policy.actor import Actor
from fdiv_torch.learning.on_policy.critic import Critic, describe, grouped
from fdiv_torch.learning.on_policy.critic_linear import LinearCritic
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
    ) -> Metrics:
        """As `OnPolicy.update`."""
        policy, critic, dual = self.policy, self.critic, self.critic.dual
        batch, advantage, metrics = critic.fit(
            grouped(batch), self.temperature, lr_share, generator
        )
        self.temperature.advance(eta := float(dual.eta), batch.reward)
        if advantage is None:
            return metrics | {"eta": eta}
        metrics |= describe(dual, advantage / eta, batch)

        weights = dual.conjugate.weight(batch.pairs.to_rows(advantage) / eta)
        old = policy.distribution(batch.obs, *masks)
        policy.probs = reweight_table(policy.probs, batch, weights, self._settings.unsampled)
        new = policy.distribution(batch.obs, *masks)

        moved = float(dual.div(new.log_probs.exp(), old.log_probs.exp()).mean())
        entropy = float(old.entropy().mean())
        return metrics | {"eta": eta, "entropy": entropy, "policy_divergence": moved}


class PaperNetwork(nn.Module):
    """A policy network, which is fitted to the weights by weighted maximum likelihood."""

    def __init__(self, actor: Actor, critic: Critic, settings: Settings) -> None:
        super().__init__()
        self.actor, self.critic, self._settings = actor, critic, settings
        self.temperature = Temperature(settings)

    def update(
        self,
        batch: Transitions,
        masks: tuple[Tensor, ...],
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Metrics:
        """As `OnPolicy.update`."""
        actor, critic, temperature = self.actor, self.critic, self.temperature
        dual, bound = critic.dual, self._settings.bound
        batch, old_log_prob, entropy = actor.observe(batch, masks)

        batch, advantage, metrics = critic.fit(grouped(batch), temperature, lr_share, generator)
        eta = float(dual.eta)
        if advantage is None:
            temperature.advance(eta, batch.reward)
            return metrics | {"eta": eta}
        if bound is not None:
            if not isinstance(critic, LinearCritic):  # A network was fitted at an η of its own.
                eta = critic.eta_at(bound, advantage, batch)
            eta = temperature.floored(eta)
        temperature.advance(eta, batch.reward)
        metrics |= describe(dual, advantage / eta, batch)

        weights = dual.conjugate.weight(batch.pairs.to_rows(advantage).to(old_log_prob) / eta)
        weights = weights / weights.mean()  # A critic that is not solved leaves it off 1.

        def loss(log_prob: Tensor, rows: Tensor) -> Tensor:
            return -(weights[rows] * log_prob).mean()

        metrics |= actor.fit(batch, masks, old_log_prob, loss, lr_share, generator)[0]
        return metrics | {"eta": eta, "entropy": entropy}
