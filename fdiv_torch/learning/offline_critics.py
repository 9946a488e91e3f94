"""Fitted Q iteration on samples of a log. Q does the averaging within pairs that the dual needs."""

import math
import warnings
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values
from fdiv_torch._math.trees import Obs, each, in_parts
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.learning.base import Figures
from fdiv_torch.learning.cloning import Cloner
from fdiv_torch.learning.critics import follow_scale
from fdiv_torch.learning.offline_tables import describe_step, per_state
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models.values import ActionValue, MLPValue, ScaledValue
from fdiv_torch.solvers._adam import ClippedAdam
from fdiv_torch.solvers._parameters import gradient, trained
from fdiv_torch.transitions import Transitions

_SCALE_RATE = 0.3
_CAUTION, _DOUBT_RATE = 4.0, 0.2
_RARE = 0.02  # Of the commonest action in a state.
_SHARPER = 2.0  # How many times lower the policy's η is than that of v.
_HEAVIEST = 100.0  # Weight of a row.
_USUAL = 0.95  # Advantages past this quantile count as no larger, when η is found.


class Fit(NamedTuple):
    """`steps` Adam steps, one on each part of a sample, at this `share` of the first rate."""

    steps: int
    share: float

    def __call__(
        self, optimizer: ClippedAdam, rate: float, loss: Callable[..., Tensor], *columns: Obs
    ) -> None:
        optimizer.lr, size = rate * self.share, len(columns[-1]) // self.steps
        for first in range(0, size * self.steps, size):
            part = each(itemgetter(slice(first, first + size)), columns)
            optimizer.step(gradient(loss(*part), optimizer.moved))


class QCritic(nn.Module):
    """What both kinds share: a Q network, in units that follow its targets."""

    doubt: Tensor

    def __init__(
        self, cloner: Cloner, q: nn.Module, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        super().__init__()
        self.cloner, self._div, self._settings = cloner, div, settings
        self.q = ScaledValue(q)
        self.q_optimizer = ClippedAdam(trained(q), settings.critic_lr)
        reward = log.reward.double()
        ending = 0.0 if log.terminated is None else float(log.terminated.double().mean())
        self.q.shift.fill_(float(reward.mean()) / (1 - settings.gamma * (1 - ending)))
        self.q.scale.fill_(float(reward.std(correction=0)) or float(reward.abs().max()) or 1)
        self.register_buffer("doubt", torch.tensor(0.0))
        most = float(reward.max())
        self._possible = max(most, most / (1 - settings.gamma))

    def target(self, batch: Transitions, following: Tensor) -> Tensor:
        """r + γ·v(s'), and never more than the rewards allow."""
        assert batch.terminated is not None
        following = following.clamp(max=self._possible).masked_fill(batch.terminated, 0)
        return batch.reward.add(following, alpha=self._settings.gamma)

    def weigh_doubt(self, q: Tensor, target: Tensor, reward: Tensor) -> None:
        """Follow the part of Q's error that no noise in the rewards could explain.

        Noise averages out, but this part compounds. Below it, a difference in Q is not trusted.
        """
        missed = (q - target).double().square().mean() - reward.double().var(correction=0)
        self.doubt.lerp_(_CAUTION * missed.clamp(min=0).sqrt().to(self.doubt), _DOUBT_RATE)

    def errors(self, value: Tensor, q: Tensor, target: Tensor) -> Figures:
        """Figures of the held-out rows. Warn of values that no policy could earn."""
        if float(value.mean()) > self._possible + float(self.q.scale):
            warnings.warn(
                "the values are higher than the log's rewards allow: lower the bound", stacklevel=2
            )
        return {"held_out_td_error": float((q - target).double().square().mean().sqrt())}


class DualCritic(QCritic):
    """For any actions. v minimises `DualLoss` on Q, and the policy fits the weighted actions."""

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
        self._low, self._high = cloner.standard(log.action).aminmax(dim=0)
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
            follow_scale(net, target, _SCALE_RATE)

        def q_loss(pair: Obs, target: Tensor) -> Tensor:
            return nn.functional.mse_loss(q.layers(pair).squeeze(1), target)

        fit(self.q_optimizer, settings.critic_lr, q_loss, pair, (target - q.shift) / q.scale)
        with torch.no_grad():
            worth = state_values(q, pair)
            advantage = worth - state_values(value, batch.obs)
        self.weigh_doubt(worth, target, batch.reward)
        wanted = eta or self._eta_at_bound(advantage, batch)
        doubt = 0.0 if eta else float(self.doubt)
        cool, sharp = max(wanted, doubt), eta or max(wanted / _SHARPER, doubt)
        self.dual.eta = self.dual.eta.new_tensor(cool)
        self.sharp.fill_(sharp)
        self.trust.fill_((wanted / cool) ** 2)

        def value_loss(obs: Obs, worth: Tensor) -> Tensor:
            """It has the gradient of `dual`, on a batch with these targets."""
            v = state_values(value, obs)
            weight = self.dual.conjugate.weight((worth - v.detach()) / cool)
            return ((1 - weight.clamp(max=_HEAVIEST)) * v).mean() / value.scale

        fit(self.optimizer, settings.critic_lr, value_loss, batch.obs, worth)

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
        figures = self.errors(value, q, self.target(batch, following))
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
        action = cloner.standard(action).clamp(self._low, self._high)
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


class ChoiceCritic(QCritic):
    """For one discrete choice. Each state's dual is solved exactly, so no network stands for v."""

    def __init__(
        self, cloner: Cloner, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        options = len(cloner.allowed)
        super().__init__(cloner, ActionValue(*cloner.shape(), 0, options), log, div, settings)
        self.logged = ActionValue(*cloner.shape(), 0, options)  # The logits of the log's policy.
        self.optimizer = ClippedAdam(trained(self.logged), settings.policy_lr)

    def improve(self, batch: Transitions, fit: Fit, eta: float | None) -> None:
        """Clone the log's policy, back Q up once, and fit the policy to the exact solution."""
        cloner, settings, q = self.cloner, self._settings, self.q
        action = batch.action.long().reshape(-1)

        def cloning(obs: Obs, action: Tensor) -> Tensor:
            return nn.functional.cross_entropy(self.logged((obs,)), action)

        def q_loss(obs: Obs, action: Tensor, target: Tensor) -> Tensor:
            return nn.functional.mse_loss(q.layers((obs,)).gather(1, action[:, None])[:, 0], target)

        def policy_loss(obs: Obs, wanted: Tensor) -> Tensor:
            return nn.functional.cross_entropy(cloner.policy.outputs(obs), wanted)

        fit(self.optimizer, settings.policy_lr, cloning, batch.obs, action)
        following, wanted, *_ = self._solved(batch.next_obs, eta)
        target = self.target(batch, (following * wanted).sum(1))
        follow_scale(q, target, _SCALE_RATE)
        standard = (target - q.shift) / q.scale
        fit(self.q_optimizer, settings.critic_lr, q_loss, batch.obs, action, standard)
        worth, wanted, *_ = self._solved(batch.obs, eta, sharp=True)
        self.weigh_doubt(worth.gather(1, action[:, None])[:, 0], target, batch.reward)
        fit(cloner.optimizer, settings.policy_lr, policy_loss, batch.obs, wanted)

    @torch.no_grad()
    def figures(self, batch: Transitions, eta: float | None) -> Figures:
        """Of rows that were not learned from."""
        q, wanted, prior, etas = self._solved(batch.obs, eta, sharp=True)
        following, then, *_ = self._solved(batch.next_obs, eta)
        value, taken = (q * wanted).sum(1), q.gather(1, batch.action.long().reshape(-1, 1))[:, 0]
        figures = self.errors(value, taken, self.target(batch, (following * then).sum(1)))
        logits = in_parts(self.cloner.policy.outputs, batch.obs)
        figures["held_out_policy_loss"] = float(nn.functional.cross_entropy(logits, wanted))
        figures |= {"dual": float(value.mean()), "eta": float(etas.median())}
        return figures | describe_step(self._div, (wanted / prior).nan_to_num(0), prior)

    @torch.no_grad()
    def _solved(self, obs: Obs, eta: float | None, sharp: bool = False) -> tuple[Tensor, ...]:
        """Q, the improved policy, the log's policy, and each state's η."""
        q, logits = (in_parts(net, (obs,)) for net in (self.q, self.logged))
        prior = logits.masked_fill(~self.cloner.allowed, -math.inf).softmax(1)
        # Where an action is this rare, its Q is a guess.
        prior = prior * (prior >= _RARE * prior.amax(1, keepdim=True))
        prior = prior / prior.sum(1, keepdim=True)
        step = per_state(q, prior, self._div, eta, self._settings.bound, sharp, float(self.doubt))
        return q, step.policy, prior, step.eta
