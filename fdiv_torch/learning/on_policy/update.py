"""One update of a policy network: an actor-critic with GAE and a trust region, as PPO is.

The critic minimises `DualLoss` on λ-returns. The actor minimises `policy_loss`, where an
f-divergence takes the place of PPO's clip. With a value network, no value is read on the way.
"""

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.base import TensorMetrics
from fdiv_torch.learning.on_policy.actor import Actor, episode_ends
from fdiv_torch.learning.on_policy.critic import Critic, grouped
from fdiv_torch.learning.on_policy.critic_linear import LinearCritic
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.losses import NO_STEP, eta_for_bound, policy_loss
from fdiv_torch.transitions import Transitions

# The trust region, as a share of the bound. A network that moves further is fitting noise.
_TRUST_REGION = 0.075
_FEW_COPIES = 32  # Past this, a batch is a short slice of each episode.


class OnPolicy(nn.Module):
    """With method "paper" it is Algorithm 1: the actor fits the dual's weights by likelihood.

    Attributes:
        lr_scale: adapts the actor's learning rate, to keep its steps inside the trust region.
    """

    lr_scale: Tensor | None

    def __init__(self, actor: Actor, critic: Critic, settings: Settings) -> None:
        super().__init__()
        self.actor, self.critic, self._settings = actor, critic, settings
        self.temperature, self._paper = Temperature(settings), settings.method == "paper"
        self.register_buffer("lr_scale", None if self._paper else torch.tensor(1.0))

    def update(
        self,
        batch: Transitions,
        masks: tuple[Tensor, ...],
        lr_share: float,
        generator: torch.Generator | None,
    ) -> TensorMetrics:
        """One iteration, at `lr_share` of the first learning rates."""
        actor, critic, temperature = self.actor, self.critic, self.temperature
        dual, bound = critic.dual, self._settings.bound
        batch, masks = actor.memory.begin(batch, masks)
        batch, old_log_prob, entropy = actor.observe(batch, masks)

        # Policy evaluation. With td_lambda, the advantages are GAE's.
        batch = grouped(batch) if self._paper else batch
        batch, advantage, metrics = critic.fit(batch, temperature, lr_share, generator)
        if advantage is None:
            temperature.advance(dual.eta, batch.reward)
            return metrics | {"eta": dual.eta}

        # The temperature: given, or else that at which the step would spend the bound.
        pairs, eta = batch.pairs, dual.eta
        if bound is not None and not self._paper:
            eta = eta_for_bound(pairs.to_rows(advantage), dual.div, bound)
            eta = eta.where(eta < NO_STEP, dual.eta)
            if batch.stride > _FEW_COPIES:
                eta = temperature.held(eta, batch.reward, episode_ends(batch) > 0)
        elif bound is not None and not isinstance(critic, LinearCritic):  # That was solved for it.
            eta = critic.eta_at(bound, advantage, batch)
        temperature.advance(eta := temperature.choose(eta), batch.reward)
        y = advantage / (eta if self._paper else dual.eta)
        metrics |= dual.conjugate.describe(y, pairs.mass, pairs.index)

        # Policy improvement.
        if self._paper:
            weights = dual.conjugate.weight(pairs.to_rows(y).to(old_log_prob))
            loss, columns = weighted_likelihood, [weights / weights.mean()]
        else:
            advantage = pairs.to_rows(advantage)
            scaled = (advantage - advantage.mean()) / eta
            loss, columns = self._policy_loss, [old_log_prob, scaled.to(old_log_prob)]
        lr = lr_share if self.lr_scale is None else lr_share * self.lr_scale
        stepped, moved = actor.fit(batch, masks, old_log_prob, loss, columns, lr, generator)

        if bound is not None and self.lr_scale is not None:
            room = _TRUST_REGION * bound / moved.clamp(min=1e-12)
            self.lr_scale.mul_(room.sqrt().clamp(0.5, 1.3)).clamp_(1e-3, 1)
        return metrics | stepped | {"eta": eta, "entropy": entropy}

    def _policy_loss(self, log_prob: Tensor, *columns: Tensor) -> Tensor:
        old_log_prob, scaled = columns
        return policy_loss(log_prob, old_log_prob, scaled, self.critic.dual.div, 1.0, guard=True)


def weighted_likelihood(log_prob: Tensor, *columns: Tensor) -> Tensor:
    """The paper's fit of a policy to one column of weights."""
    return -(columns[0] * log_prob).mean()
