"""Any actions: v minimises the dual, and the policy fits the logged actions by their weights."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values
from fdiv_torch._math.trees import Obs, in_parts
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.parameters import trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.dual import DualLoss
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.behaviour_cloning import BehaviourCloning
from fdiv_torch.learning.critics import follow_scale
from fdiv_torch.learning.offline_tabular import describe_step
from fdiv_torch.learning.q.fit import Fit, QCritic, td_error
from fdiv_torch.learning.q.n_step import NStep
from fdiv_torch.models.values import ActionValue, MLPValue
from fdiv_torch.transitions import Transitions

_SHARPER = 2.0  # How many times lower the policy's η is than that of v.
# Least η of the policy, over the part of Q's error that the next values could explain: for an
# advantage over v, and for one between two actions.
_BLUR, _BLUR_WITHIN = 0.7, 0.2
_HEAVIEST = 100.0  # Weight of a row.
_HEAVY = 3.0  # Past this, a weight grows only linearly. Else Q's few largest errors would take all.
_USUAL = 0.95  # Advantages past this quantile count as no larger, when η is found.


class DualCritic(QCritic):
    """Q, and a `dual` over v with Q as its target.

    Attributes:
        trust: how far Q is relied on, from 0 to 1.
        sharp: the η of the policy's weights.
    """

    trust: Tensor
    sharp: Tensor

    def __init__(
        self, actor: BehaviourCloning, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        width = len(actor.allowed) + len(actor.mean)
        super().__init__(actor, ActionValue(*actor.shape(), width, 1), log, div, settings)
        encoder, inputs, hidden = actor.shape()
        self.value = MLPValue(inputs, hidden, activation="relu", encoder=encoder)
        self.value.load_state_dict({"shift": self.q.shift, "scale": self.q.scale}, strict=False)
        low, high = actor.standard(log.action.to(actor.device)).aminmax(dim=0)
        self._range = low, high
        near, far = div.f_second(torch.tensor([1.0, _HEAVIEST]))
        self._heavy = _HEAVY if far < near else _HEAVIEST  # From α = 2 up, none grows faster.
        self.register_buffer("trust", torch.tensor(0.0))
        self.register_buffer("sharp", torch.tensor(1.0))
        self.dual = DualLoss(self.value, div, 1.0, gamma=settings.gamma)
        self.optimizer = ClippedAdam(trained(self.value), settings.critic_lr)

    def improve(self, batch: Transitions, n_step: NStep, fit: Fit, eta: float | None) -> None:
        """One backup of Q, then of v, then a fit of the policy."""
        actor, settings, q = self.actor, self._settings, self.q
        action = actor.standard(batch.action)
        pair = batch.obs, actor.features(action)
        with torch.no_grad():
            target = self.target(batch, self._following(batch))
        for net in (q, self.value):
            follow_scale(net, target)

        def q_loss(pair: Obs, target: Tensor) -> Tensor:
            return nn.functional.mse_loss(q.layers(pair).squeeze(1), target)

        fit(self.q_optimizer, settings.critic_lr, q_loss, pair, (target - q.shift) / q.scale)
        with torch.no_grad():
            q_taken = state_values(q, pair)
        self.weigh_doubt(q_taken, target, batch.reward)
        self._fit_value(batch, n_step, q_taken, fit, eta)

        advantage = self._advantage(batch, q_taken)
        # Near a good policy the actions hardly differ, and sharper weights would pick Q's errors.
        blur = min((q_taken - target).std(correction=0), (target - batch.reward).std(correction=0))
        least = float(blur * (self.trust * _BLUR + (1 - self.trust) * _BLUR_WITHIN))
        sharp = eta or max(self._eta_at_bound(advantage, batch) / _SHARPER, least)
        self.sharp.fill_(sharp)
        weight = self._weights(advantage, sharp)

        def policy_loss(obs: Obs, action: Tensor, weight: Tensor) -> Tensor:
            return -(weight * actor.policy.given(obs).log_prob(action)).mean()

        with actor.standardised():
            fit(actor.optimizer, settings.policy_lr, policy_loss, batch.obs, action, weight)

    def _fit_value(
        self, batch: Transitions, n_step: NStep, q_taken: Tensor, fit: Fit, eta: float | None
    ) -> None:
        """Minimise the dual. Its target is `q_taken`, or where that is in doubt the log's return.

        Backed up one step at a time through a doubtful Q, a fall would never reach its cause.
        """
        value = self.value
        with torch.no_grad():
            now, later = (state_values(value, obs) for obs in (batch.obs, n_step.obs))
        wanted = eta or self._eta_at_bound(q_taken - now, batch)
        cool = eta or max(wanted, float(self.doubt))
        self.dual.eta = self.dual.eta.new_tensor(cool)
        self.trust.fill_((wanted / cool) ** 2)
        logged = n_step.reward.addcmul(n_step.discount, later.clamp(max=self._possible))
        most = now + cool * slope_at(self._div, self._heavy)
        fitted = replace(batch, target=logged.lerp(q_taken, self.trust).minimum(most))

        def loss(rows: Tensor) -> Tensor:
            return self.dual(fitted.select(rows)) / value.scale

        rows = torch.arange(len(batch), device=q_taken.device)
        fit(self.optimizer, self._settings.critic_lr, loss, rows)

    @torch.no_grad()
    def metrics(self, batch: Transitions, eta: float | None) -> Metrics:
        """Of rows that were not learned from."""
        actor = self.actor
        q = state_values(self.q, (batch.obs, actor.features(actor.standard(batch.action))))
        value, following = state_values(self.value, batch.obs), self._following(batch)
        sharp = float(self.sharp)
        weight = self._weights(self._advantage(batch, q), sharp)
        action = batch.action.reshape(len(batch), -1)
        log_prob = in_parts(lambda x: actor.policy.given(x[0]).log_prob(x[1]), (batch.obs, action))
        conjugate = self.dual.conjugate
        metrics = td_error(q, self.target(batch, following))
        metrics["dual"] = float(conjugate.value(q - value, self.dual.eta).add(value).mean())
        metrics["held_out_policy_loss"] = -float((weight * log_prob).mean())
        if (log_std := actor.policy.log_std) is not None:
            metrics["policy_std"] = float(log_std.mean().exp())
        return metrics | describe_step(self._div, weight, weight.new_tensor(1.0)) | {"eta": sharp}

    def _following(self, batch: Transitions) -> Tensor:
        """Of each next state: Q of the policy's own action if Q is trusted, and else v.

        v alone is little more than the log's own value, and a policy that is greedy for that can
        be worse than the log. But an action that was not logged is where Q errs the most.
        """
        return state_values(self.value, batch.next_obs).lerp(self._own(batch.next_obs), self.trust)

    @torch.no_grad()
    def _advantage(self, batch: Transitions, q_taken: Tensor) -> Tensor:
        """Q over v if Q is trusted, and else over Q of the policy's own action.

        Most of Q's error belongs to the state, and cancels between two actions there.
        """
        gain = q_taken - self._own(batch.obs)
        return (gain - gain.mean()).lerp(q_taken - state_values(self.value, batch.obs), self.trust)

    def _own(self, obs: Obs) -> Tensor:
        """Q of the policy's likeliest action."""
        actor = self.actor
        action = in_parts(lambda obs: actor.policy.given(obs).mode, obs)
        action = actor.standard(action).clamp(*self._range)
        return state_values(self.q, (obs, actor.features(action)))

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
        y = advantage / eta
        weight = self.dual.conjugate.weight(y).minimum((1 + y).clamp(self._heavy, _HEAVIEST))
        return weight / mean if (mean := float(weight.mean())) > 0 else weight + 1
