"""The default for a policy network: an actor-critic with GAE and a trust region, as PPO is.

The critic minimises `DualLoss` on λ-returns. The actor minimises `policy_loss`, where an
f-divergence takes the place of PPO's clip.
"""

import math

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.on_policy.actor import Actor
from fdiv_torch.learning.on_policy.critic import Critic, describe
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.losses import eta_for_bound, policy_loss
from fdiv_torch.transitions import Transitions

# The trust region, as a share of the bound. A network that moves further is fitting noise.
_TRUST_REGION = 0.075


class OnPolicy(nn.Module):
    """`lr_scale` adapts the actor's learning rate, to keep its steps inside the trust region."""

    lr_scale: Tensor

    def __init__(self, actor: Actor, critic: Critic, settings: Settings) -> None:
        super().__init__()
        self.actor, self.critic, self._settings = actor, critic, settings
        self.temperature = Temperature(settings)
        self.register_buffer("lr_scale", torch.tensor(1.0))

    def update(
        self,
        batch: Transitions,
        masks: tuple[Tensor, ...],
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Metrics:
        """One iteration, at `lr_share` of the first learning rates."""
        actor, critic, temperature = self.actor, self.critic, self.temperature
        div, bound = critic.dual.div, self._settings.bound
        batch, masks = actor.memory.begin(batch, masks)
        batch, old_log_prob, entropy = actor.observe(batch, masks)

        # Policy evaluation. With td_lambda, the advantages are GAE's.
        batch, advantage, metrics = critic.fit(batch, temperature, lr_share, generator)
        eta = float(critic.dual.eta)
        if advantage is None:
            temperature.advance(eta, batch.reward)
            return metrics | {"eta": eta}
        metrics |= describe(critic.dual, advantage / critic.dual.eta, batch)
        advantage = batch.pairs.to_rows(advantage)

        # The temperature: given, or else that at which the step would spend the bound.
        if bound is not None and advantage.min() < advantage.max():
            eta = temperature.floored(float(eta_for_bound(advantage, div, bound)))
        temperature.advance(eta, batch.reward)

        # Policy improvement.
        centred = (advantage - advantage.mean()).to(old_log_prob)

        def loss(log_prob: Tensor, rows: Tensor) -> Tensor:
            old, gain = old_log_prob.index_select(0, rows), centred.index_select(0, rows)
            return policy_loss(log_prob, old, gain, div, eta, guard=True)

        lr_share *= float(self.lr_scale)
        if bound is not None and _is_eventless(batch):
            lr_share /= max(float(temperature.peak) / eta, 1.0)
        stepped, moved = actor.fit(batch, masks, old_log_prob, loss, lr_share, generator)

        if bound is not None:
            room = _TRUST_REGION * bound / max(moved, 1e-12)
            self.lr_scale.mul_(min(max(math.sqrt(room), 0.5), 1.3)).clamp_(1e-3, 1)
        return metrics | stepped | {"eta": eta, "entropy": entropy}


def _is_eventless(batch: Transitions) -> bool:
    """One reward throughout and no termination, as on a solved balancing task.

    The advantages are then the critic's errors, which a bound would blow up to a full step.
    """
    low, high = batch.reward.aminmax()
    return bool(low == high) and (batch.terminated is None or not batch.terminated.any())
