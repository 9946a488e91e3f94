"""Any actions: v minimises the dual, and the policy fits the logged actions by their weights."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values
from fdiv_torch._math.trees import Obs, in_parts
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.dual import DualLoss
from fdiv_torch.learning.base import Figures
from fdiv_torch.learning.critics import SCALE_RATE, follow_scale
from fdiv_torch.learning.logs.cloning import Cloner
from fdiv_torch.learning.logs.critic import Fit, QCritic, td_error
from fdiv_torch.learning.logs.tables import describe_step
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models.values import ActionValue, MLPValue
from fdiv_torch.solvers._adam import ClippedAdam
from fdiv_torch.solvers._parameters import trained
from fdiv_torch.transitions import Transitions

_SHARPER = 2.0  # How many times lower the policy's η is than that of v.
_BLUR = 0.7  # Least η of the policy, over the part of Q's error that the next values could explain.
_HEAVIEST = 100.0  # Weight of a row.
_USUAL = 0.95  # Advantages past this quantile count as no larger, when η is found.


class DualCritic(QCritic):
    """Q, and a `dual` over v with Q as its target.

    Attributes:
        trust: how far a backup relies on Q of the policy's own action, from 0 to 1.
        sharp: the η of the policy's weights.
    """

    trust: Tensor
    sharp: Tensor

    def __init__(
        self, cloner: Cloner, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        width = len(cloner.allowed) + len(cloner.mean)
        super().__init__(cloner, ActionValue(*cloner.shape(), width, 1), log, div, settings)
        encoder, inputs, hidden = cloner.shape()
        self.value = MLPValue(inputs, hidden, activation="relu", encoder=encoder)
        self.value.load_state_dict({"shift": self.q.shift, "scale": self.q.scale}, strict=False)
        low, high = cloner.standard(log.action.to(cloner.device)).aminmax(dim=0)
        self._range = low, high
        self.register_buffer("trust", torch.tensor(0.0))
        self.register_buffer("sharp", torch.tensor(1.0))
        self.dual = DualLoss(self.value, div, 1.0, gamma=settings.gamma)
        self.optimizer = ClippedAdam(trained(self.value), settings.critic_lr)

    def improve(self, batch: Transitions, fit: Fit, eta: float | None) -> None:
        """One backup of Q, then of v, then a fit of the policy."""
        cloner, settings, q, value = self.cloner, self._settings, self.q, self.value
        action = cloner.standard(batch.action)
        pair = batch.obs, cloner.features(action)
        with torch.no_grad():
            target = self.target(batch, self._following(batch))
        for net in (q, value):
            follow_scale(net, target, SCALE_RATE)

        def q_loss(pair: Obs, target: Tensor) -> Tensor:
            return nn.functional.mse_loss(q.layers(pair).squeeze(1), target)

        fit(self.q_optimizer, settings.critic_lr, q_loss, pair, (target - q.shift) / q.scale)
        with torch.no_grad():
            worth = state_values(q, pair)
            advantage = worth - state_values(value, batch.obs)
        self.weigh_doubt(worth, target, batch.reward)
        wanted = eta or self._eta_at_bound(advantage, batch)
        doubt = 0.0 if eta else float(self.doubt)
        # Near a good policy the actions hardly differ, and sharper weights would pick Q's errors.
        blur = min((worth - target).std(correction=0), (target - batch.reward).std(correction=0))
        cool, sharp = max(wanted, doubt), eta or max(wanted / _SHARPER, doubt, _BLUR * float(blur))
        self.dual.eta = self.dual.eta.new_tensor(cool)
        self.sharp.fill_(sharp)
        self.trust.fill_((wanted / cool) ** 2)

        most = worth - advantage + cool * slope_at(self._div, _HEAVIEST)
        fitted, rows = replace(batch, target=worth.minimum(most)), torch.arange(len(batch))

        def value_loss(rows: Tensor) -> Tensor:
            return self.dual(fitted.select(rows)) / value.scale

        fit(self.optimizer, settings.critic_lr, value_loss, rows.to(worth.device))

        def policy_loss(obs: Obs, action: Tensor, weight: Tensor) -> Tensor:
            return -(weight * cloner.policy.given(obs).log_prob(action)).mean()

        with torch.no_grad():
            weight = self._weights(worth - state_values(value, batch.obs), sharp)
        with cloner.standardised():
            fit(cloner.optimizer, settings.policy_lr, policy_loss, batch.obs, action, weight)

    @torch.no_grad()
    def figures(self, batch: Transitions, eta: float | None) -> Figures:
        """Of rows that were not learned from."""
        cloner = self.cloner
        q = state_values(self.q, (batch.obs, cloner.features(cloner.standard(batch.action))))
        value, following = state_values(self.value, batch.obs), self._following(batch)
        sharp = float(self.sharp)
        weight, action = self._weights(q - value, sharp), batch.action.reshape(len(batch), -1)
        log_prob = in_parts(lambda x: cloner.policy.given(x[0]).log_prob(x[1]), (batch.obs, action))
        conjugate = self.dual.conjugate
        figures = td_error(q, self.target(batch, following))
        figures["dual"] = float(conjugate.value(q - value, self.dual.eta).add(value).mean())
        figures["held_out_policy_loss"] = -float((weight * log_prob).mean())
        if (log_std := cloner.policy.log_std) is not None:
            figures["policy_std"] = float(log_std.mean().exp())
        return figures | describe_step(self._div, weight, weight.new_tensor(1.0)) | {"eta": sharp}

    def _following(self, batch: Transitions) -> Tensor:
        """Of each next state: Q of the policy's own action if Q is trusted, and else v.

        v alone is little more than the log's own value, and a policy that is greedy for that can
        be worse than the log. But an action that was not logged is where Q errs the most.
        """
        cloner = self.cloner
        action = in_parts(lambda obs: cloner.policy.given(obs).mode, batch.next_obs)
        action = cloner.standard(action).clamp(*self._range)
        q = state_values(self.q, (batch.next_obs, cloner.features(action)))
        return state_values(self.value, batch.next_obs).lerp(q, self.trust)

    def _eta_at_bound(self, advantage: Tensor, batch: Transitions) -> float:
        assert self._settings.bound is not None
        # Else a few rows beside a fall would spend the whole bound.
        centred = advantage - advantage.median()
        usual = float(centred.abs().kthvalue(math.ceil(_USUAL * len(batch))).values) or math.inf
        centred = centred.clamp(-usual, usual)
        found = self.dual.conjugate.eta_at_bound(
            centred, batch.pairs, self._settings.bound, self.dual.eta
        )
        return float(found)

    def _weights(self, advantage: Tensor, eta: float) -> Tensor:
        weight = self.dual.conjugate.weight(advantage / eta).clamp(max=_HEAVIEST)
        return weight / mean if (mean := float(weight.mean())) > 0 else weight + 1
