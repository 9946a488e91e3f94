"""One discrete choice: each state's dual is solved exactly, so no network stands for v."""

import math
from operator import itemgetter

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each, in_parts
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.parameters import trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.behaviour_cloning import BehaviourCloning
from fdiv_torch.learning.critics import follow_scale
from fdiv_torch.learning.offline_tabular import describe_step, per_state
from fdiv_torch.learning.q.fit import Fit, QCritic, td_error
from fdiv_torch.models.values import ActionValue
from fdiv_torch.transitions import Transitions

_RARE = 0.02  # Of the commonest action in a state.
_BRIEFER, _BOLDER = 5, 2.0  # The clone and the policy take fewer steps than Q, at a higher rate.


class ChoiceCritic(QCritic):
    """Q of every option, and a clone of the log's policy to be the prior."""

    def __init__(
        self, actor: BehaviourCloning, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        options = len(actor.allowed)
        super().__init__(actor, ActionValue(*actor.shape(), 0, options), log, div, settings)
        self.logged = ActionValue(*actor.shape(), 0, options)  # The logits of the log's policy.
        self.optimizer = ClippedAdam(trained(self.logged), settings.policy_lr)

    def improve(self, batch: Transitions, fit: Fit, eta: float | None) -> None:
        """Clone the log's policy, back Q up once, and fit the policy to the exact solution."""
        actor, settings, q = self.actor, self._settings, self.q
        action = batch.action.long().reshape(-1)

        def cloning(obs: Obs, action: Tensor) -> Tensor:
            return nn.functional.cross_entropy(self.logged((obs,)), action)

        def q_loss(obs: Obs, action: Tensor, target: Tensor) -> Tensor:
            return nn.functional.mse_loss(q.layers((obs,)).gather(1, action[:, None])[:, 0], target)

        def policy_loss(obs: Obs, wanted: Tensor) -> Tensor:
            return nn.functional.cross_entropy(actor.policy.outputs(obs), wanted)

        # Only Q must carry values back, step by step. The other two fits are plain regressions.
        brief = Fit(math.ceil(fit.steps / _BRIEFER), fit.share * _BOLDER)
        some = slice(len(batch) // fit.steps * brief.steps)
        obs = each(itemgetter(some), batch.obs)
        brief(self.optimizer, settings.policy_lr, cloning, obs, action[some])
        following, wanted, *_ = self._solved(batch.next_obs, eta)
        target = self.target(batch, (following * wanted).sum(1))
        follow_scale(q, target)
        standard = (target - q.shift) / q.scale
        fit(self.q_optimizer, settings.critic_lr, q_loss, batch.obs, action, standard)
        q_taken, wanted, *_ = self._solved(obs, eta, sharp=True)
        self.weigh_doubt(
            q_taken.gather(1, action[some, None])[:, 0], target[some], batch.reward[some]
        )
        brief(actor.optimizer, settings.policy_lr, policy_loss, obs, wanted)

    @torch.no_grad()
    def metrics(self, batch: Transitions, eta: float | None) -> Metrics:
        """Of rows that were not learned from."""
        q, wanted, prior, etas = self._solved(batch.obs, eta, sharp=True)
        following, then, *_ = self._solved(batch.next_obs, eta)
        value, taken = (q * wanted).sum(1), q.gather(1, batch.action.long().reshape(-1, 1))[:, 0]
        metrics = td_error(taken, self.target(batch, (following * then).sum(1)))
        logits = in_parts(self.actor.policy.outputs, batch.obs)
        metrics["held_out_policy_loss"] = float(nn.functional.cross_entropy(logits, wanted))
        metrics |= {"dual": float(value.mean()), "eta": float(etas.median())}
        return metrics | describe_step(self._div, (wanted / prior).nan_to_num(0), prior)

    @torch.no_grad()
    def _solved(self, obs: Obs, eta: float | None, sharp: bool = False) -> tuple[Tensor, ...]:
        """Q, the improved policy, the log's policy, and each state's η."""
        q, logits = (in_parts(net, (obs,)) for net in (self.q, self.logged))
        prior = logits.masked_fill(~self.actor.allowed, -math.inf).softmax(1)
        # Where an action is this rare, its Q is a guess.
        prior = prior * (prior >= _RARE * prior.amax(1, keepdim=True))
        prior = prior / prior.sum(1, keepdim=True)
        step = per_state(q, prior, self._div, eta, self._settings.bound, sharp, float(self.doubt))
        return q, step.policy, prior, step.eta
