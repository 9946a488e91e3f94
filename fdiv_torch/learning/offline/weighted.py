"""Real actions from episodes: v minimises the dual, and the policy fits the log by its weights.

Held-out rows cannot choose this step. They can check what an action does to a learned v, but a
policy with real actions would go on to exploit the errors of v itself. So η follows Q's TD error.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, in_parts
from fdiv_torch._math.values import state_values
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.minibatches import in_turn
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, generator, slope_at
from fdiv_torch.dual import DualLoss, dual_loss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.distillation import LEAST_LOG_STD, Distillation
from fdiv_torch.learning.offline.estimate import NOT_LISTED, Estimate, withheld
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.step import least_eta
from fdiv_torch.learning.on_policy.critic_network import follow_scale
from fdiv_torch.learning.replay.q import QFit, Sample
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models import MLPValue, NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble
from fdiv_torch.transitions import Transitions

_STEPS = 20  # On one sample of the log, and so for one Bellman backup.
_N_STEPS = 20
_VALUE_BOUND = 0.5  # The divergence of v's weights. The policy's η is half of theirs.
_USUAL = 0.95  # Advantages past this quantile count as no larger, when η is found.
# Least η of v, over the part of Q's error that no noise in the rewards could explain.
_CAUTION, _CAUTION_RATE = 4.0, 0.2
# Least η of the policy, over the part that the next values could: if Q is trusted, and if not.
_LEAST_TRUSTED, _LEAST_DOUBTED = 0.7, 0.2
_HEAVY, _HEAVIEST = 3.0, 100.0  # Past the first, a weight grows only linearly, up to the second.
_TEST_SHARE, _MOST_TEST_ROWS, _TEST_RUN = 0.05, 2048, 16


class WeightedRegression(nn.Module):
    """Q, a `dual` over v with Q as its target, and advantage-weighted regression, as in IQL.

    Attributes:
        least_eta: of v.
        trust: how far Q is relied on, from 0 to 1. It falls as `least_eta` binds.
        eta: that of the policy's weights.
    """

    least_eta: Tensor
    trust: Tensor
    eta: Tensor
    fitted = True

    def __init__(
        self,
        policy: NetworkPolicy,
        log: Transitions,
        encode: Callable[[Obs], Obs],
        propensity: Tensor | None,
        div: FDivergence,
        settings: Settings,
        updates: int,
    ) -> None:
        super().__init__()
        self._div, self._settings, self._updates = div, settings, updates
        device = policy.head.weight.device
        self._actions = actions = LoggedActions(policy, log.action.to(device))
        self.rows, self._test = (
            Rows(part, encode, device, policy.normalizer) for part in _split(log)
        )
        self.student = Distillation(policy, actions, settings, updates)
        self.q = QFit(Ensemble.like(policy, 1, actions.width, 1), settings.critic_lr)
        inputs, *hidden = [x.in_features for x in policy.layers if isinstance(x, nn.Linear)]
        encoder = copy.deepcopy(policy.encoder)
        self.value = MLPValue(inputs, hidden, activation="relu", encoder=encoder).to(
            device, torch.float32
        )
        usual, self._possible = self.rows.value_range(settings.gamma)
        for net in (self.q, self.value):
            net.shift.fill_(usual)
            net.scale.fill_(float(self.rows.reward.std(correction=0)) or abs(usual) or 1)
        self.dual = DualLoss(self.value, div, 1.0, gamma=settings.gamma)
        self.optimizer = ClippedAdam(trained(self.value), settings.critic_lr)
        self.temperature = Temperature(settings)
        near, far = div.f_second(torch.tensor([1.0, _HEAVIEST]))
        self._heavy = _HEAVY if far < near else _HEAVIEST  # From α = 2 up, none grows faster.
        for name, value in (("least_eta", 0), ("trust", 0), ("eta", 1)):
            self.register_buffer(name, self.q.shift.new_tensor(value))

    def update(self, due: int, left: int, generator: torch.Generator | None) -> Metrics:
        """Take `due` steps of each network. The rates fall to 0 over the second half."""
        self.rows.fit_normalizer()
        if not self.temperature.updates:
            self.student.begin()
        for first in range(0, due, _STEPS):
            self._improve(
                min(_STEPS, due - first), min(2 * (left - first) / self._updates, 1), generator
            )
        metrics = self._metrics()
        self.temperature.advance(metrics["eta"], self.rows.reward)
        if not math.isfinite(metrics["held_out_td_error"] + metrics["held_out_policy_loss"]):
            raise RunError("the networks overflowed: lower critic_lr and policy_lr, or the bound")
        return metrics

    def estimate(self) -> Estimate:
        """There is none."""
        return withheld(NOT_LISTED)

    def judge(self, actions: Tensor) -> Estimate:
        """Nor is there one for another policy."""
        return self.estimate()

    def _improve(self, steps: int, rate: float, generator: torch.Generator | None) -> None:
        """One backup of Q, then of v, then a fit of the policy, at that share of their rates."""
        settings, log, policy = self._settings, self.rows, self.student.policy
        self.q.optimizer.lr = self.optimizer.lr = settings.critic_lr * rate
        self.student.optimizer.lr = settings.policy_lr * rate

        def sampler(size: int) -> Sample:
            return self._sample(log, log.draw(size, generator))

        sample, target = self.q.fit(sampler, self._next_value, steps, settings.minibatch, 1.0)
        with torch.no_grad():
            q = self._q(sample.obs, sample.action)
        missed = (q - target).double().square().mean() - sample.reward.double().var(correction=0)
        self.least_eta.lerp_(_CAUTION * missed.clamp(min=0).sqrt().to(q), _CAUTION_RATE)
        follow_scale(self.value, target)
        self._fit_value(sample, q, steps)

        # Near a good policy the actions hardly differ, and sharper weights would pick Q's errors.
        advantage = self._advantage(sample.obs, q)
        error = min((q - target).std(correction=0), (target - sample.reward).std(correction=0))
        least = float(error * (self.trust * _LEAST_TRUSTED + (1 - self.trust) * _LEAST_DOUBTED))
        eta = max(self._value_eta(advantage) / 2, least)
        limit = least_eta(
            lambda eta: self._moved(self._weights(advantage, eta)), settings.bound, eta
        )
        eta = self.temperature.given or self.temperature.floored(max(eta, limit))
        self.eta.fill_(eta)

        def loss(obs: Obs, action: Tensor, weight: Tensor) -> Tensor:
            return -(weight * policy.given(obs).log_prob(action)).mean()

        action = self._actions.standard(log.action[sample.rows])
        with self.student.standardised():
            _fit(
                self.student.optimizer,
                loss,
                steps,
                sample.obs,
                action,
                self._weights(advantage, eta),
            )
            if policy.log_std is not None:
                policy.log_std.detach().clamp_(min=LEAST_LOG_STD)

    def _fit_value(self, sample: Sample, q: Tensor, steps: int) -> None:
        """Minimise the dual. Its target is Q or, where that is in doubt, the log's n-step return.

        Backed up one step at a time through a doubtful Q, a fall would never reach its cause.
        """
        value, log, given = self.value, self.rows, self.temperature.given
        reward, discount, last = log.returns(sample.rows, self._settings.gamma, _N_STEPS)
        with torch.no_grad():
            now, later = (state_values(value, x) for x in (sample.obs, log.inputs(last, True)))
        wanted = given or self._value_eta(q - now)
        eta = given or max(wanted, float(self.least_eta))
        self.dual.eta = self.dual.eta.new_tensor(eta)
        self.trust.fill_((wanted / eta) ** 2)
        logged = reward.addcmul(discount, later.clamp(max=self._possible))
        target = logged.lerp(q, self.trust).minimum(now + eta * slope_at(self._div, self._heavy))
        batch = Transitions(sample.obs, sample.action, reward, sample.obs, target=target)

        def loss(rows: Tensor) -> Tensor:
            return self.dual(batch.select(rows)) / value.scale

        _fit(self.optimizer, loss, steps, torch.arange(len(q), device=q.device))

    def _sample(self, log: Rows, rows: Tensor) -> Sample:
        reward, discount, _ = log.returns(rows, self._settings.gamma, 1)
        obs, next_obs = log.inputs(rows), log.inputs(rows, following=True)
        action = self._actions.features(log.action[rows])
        return Sample(obs, action, reward, discount, next_obs, rows, rows)

    def _next_value(self, sample: Sample) -> Tensor:
        """Q of the policy's own action if Q is trusted, and else v.

        v alone is little more than the log's own value, and a policy that is greedy for that can
        be worse than the log. But an action that was not logged is where Q errs the most.
        """
        value = state_values(self.value, sample.next_obs)
        return value.lerp(self._own(sample.next_obs), self.trust).clamp(max=self._possible)

    @torch.no_grad()
    def _advantage(self, obs: Obs, q: Tensor) -> Tensor:
        """Q over v if Q is trusted, and else over Q of the policy's own action.

        Most of Q's error belongs to the state, and cancels between two actions there.
        """
        gain = q - self._own(obs)
        return (gain - gain.mean()).lerp(q - state_values(self.value, obs), self.trust)

    def _q(self, obs: Obs, action: Tensor) -> Tensor:
        return in_parts(lambda pair: self.q.taken(*pair)[0], (obs, action))

    def _own(self, obs: Obs) -> Tensor:
        """Q of the policy's likeliest action."""
        action = in_parts(lambda obs: self.student.policy.given(obs).mode, obs)
        return self._q(obs, self._actions.nearest(self._actions.features(action)))

    def _value_eta(self, advantage: Tensor) -> float:
        # Uncut, a few rows beside a fall would spend the whole bound.
        centred = advantage - advantage.median()
        usual = float(centred.abs().kthvalue(math.ceil(_USUAL * len(centred))).values) or math.inf
        centred, conjugate = centred.clamp(-usual, usual), self.dual.conjugate
        return float(conjugate.eta_at_bound(centred, None, _VALUE_BOUND, self.dual.eta))

    def _weights(self, advantage: Tensor, eta: float) -> Tensor:
        y = advantage / eta
        weight = self.dual.conjugate.weight(y).minimum((1 + y).clamp(self._heavy, _HEAVIEST))
        return weight / mean if (mean := float(weight.mean())) > 0 else weight + 1

    def _moved(self, weight: Tensor) -> float:
        return float(generator(self._div, weight).mean())

    @torch.no_grad()
    def _metrics(self) -> Metrics:
        """Of rows that were not learned from."""
        test, policy = self._test, self.student.policy
        sample = self._sample(test, torch.arange(len(test), device=test.device)[:_MOST_TEST_ROWS])
        q, value = self._q(sample.obs, sample.action), state_values(self.value, sample.obs)
        weight = self._weights(self._advantage(sample.obs, q), float(self.eta))
        action = test.action[sample.rows].reshape(len(q), -1)
        log_prob = in_parts(lambda x: policy.given(x[0]).log_prob(x[1]), (sample.obs, action))
        errors = q - sample.reward - sample.discount * self._next_value(sample)
        metrics = {
            "held_out_td_error": float(errors.double().square().mean().sqrt()),
            "held_out_policy_loss": -float((weight * log_prob).mean()),
            "dual": float(dual_loss(q - value, value.mean(), self.dual.conjugate, self.dual.eta)),
            "divergence": self._moved(weight),
            "effective_sample_size": 1 / float(weight.square().mean()),
            "eta": float(self.eta),
        }
        if policy.log_std is not None:
            metrics["policy_std"] = float(policy.log_std.mean().exp())
        return metrics


def _fit(optimizer: ClippedAdam, loss: Callable[..., Tensor], steps: int, *columns: Obs) -> None:
    """One Adam step on each of `steps` parts of the columns."""
    for part in in_turn(len(columns[-1]) // steps, *columns):
        optimizer.step(gradient(loss(*part), optimizer.moved))


def _split(log: Transitions) -> tuple[Transitions, Transitions]:
    """The rows to learn from, and some runs of rows to test on. A tiny log is all of both."""
    runs = int(min(_TEST_SHARE * len(log), _MOST_TEST_ROWS)) // _TEST_RUN
    if runs == 0:
        return log, log
    order = torch.randperm(len(log) // _TEST_RUN, generator=torch.Generator().manual_seed(0))
    every = torch.arange(len(log), device=log.reward.device)
    held = torch.isin(every // _TEST_RUN, order[:runs].to(every))
    return log.select(every[~held]), log.select(every[held])
