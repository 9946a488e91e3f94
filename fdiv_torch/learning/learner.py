"""Policy iteration on a policy's own batches."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values
from fdiv_torch._math.trees import Obs, each, leaves
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.improvement import policy_loss, reweight_table
from fdiv_torch.learning.actors import Actor, LossOf
from fdiv_torch.learning.base import BaseLearner, Figures
from fdiv_torch.learning.critics import LinearCritic, NetworkCritic
from fdiv_torch.learning.settings import PAPER, Settings
from fdiv_torch.learning.temperature import Temperature, eta_for_spread
from fdiv_torch.models import LinearValue, NetworkPolicy, Normalizer, TablePolicy
from fdiv_torch.solvers._parameters import is_table
from fdiv_torch.transitions import Transitions

_MOST_FOR_ACTIONS = 4  # The pace that many numbers in an action ask for from the start.
_HIGHEST_LOG_RATIO = 1.0  # From here a row no longer draws the policy to itself.
_SPOT_CHECK = 64  # Rows.
_RUNAWAY = 30  # How many times what the rewards allow a value must be, to count as diverged.


class Learner(BaseLearner):
    """A critic that minimises `DualLoss`, and an actor that minimises `policy_loss`.

    Collect about `batch_size` rows with the policy, pass them to `update`, and repeat. `train`
    does just that.

    Args:
        policy: maps observations, and a mask if `update` is given one, to a distribution with
            `log_prob` and `entropy`, such as those of `torch.distributions`. Or else a policy
            from `fdiv_torch.models`, which brings its own normalizer.
        value_net: maps observations to (N,) or (N, 1). It learns in units of its targets' spread,
            so read values from `dual.value_net`. A `LinearValue` or a table is solved exactly.
        div: the divergence. By default α = 0.5.
        normalizer: is updated with each batch, and feeds both networks. Act on
            `policy(normalizer(obs))`.
        **settings: the config keys that concern learning, such as `bound` or `gamma`.
    """

    action_size: Tensor
    first_value: Tensor

    def __init__(
        self,
        policy: nn.Module,
        value_net: nn.Module,
        div: FDivergence | None = None,
        *,
        normalizer: Normalizer | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(policy, TablePolicy):
            settings = {**settings, "method": "paper"}
        defaults = PAPER if settings.get("method") == "paper" else {}
        super().__init__(div, Settings.completed(settings, defaults))
        if isinstance(policy, NetworkPolicy):
            if normalizer not in (None, policy.normalizer):
                raise ValueError("normalizer is not needed: this policy brings its own")
            normalizer = policy.normalizer
        self.policy, self.normalizer = policy, normalizer
        self.temperature = Temperature(self.settings)
        linear = isinstance(value_net, LinearValue) or is_table(value_net)
        self.critic = (LinearCritic if linear else NetworkCritic)(
            value_net, self.div, self.settings
        )
        self.actor = None if isinstance(policy, TablePolicy) else Actor(policy, self.settings)
        self.register_buffer("action_size", torch.tensor(1))
        self.register_buffer("first_value", torch.tensor(0.0))

    @property
    def dual(self) -> DualLoss:
        """The critic's loss."""
        return self.critic.dual

    def _least_pace(self) -> float:
        """Each number in an action adds noise to what the others can learn from a batch."""
        return min(max(int(self.action_size) - 2, 1), _MOST_FOR_ACTIONS)

    @torch.enable_grad()
    def update(
        self,
        batch: Transitions,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Figures:
        """Improve the policy on rows that it has just produced. Return figures to log.

        Args:
            batch: in time order, or from `Transitions.from_rollout`.
            mask: (N, ...) true for the actions that were legal.
            generator: shuffles the rows. By default PyTorch's own does.
        """
        if batch.weight is not None:
            raise ValueError("batch must be the policy's own samples, with no weight")
        settings, actor = self.settings, self.actor
        masks = () if mask is None else (torch.as_tensor(mask, device=batch.reward.device) != 0,)
        self.action_size.fill_(batch.action[0].numel())
        if actor is not None:  # With the statistics that the actions were chosen under.
            old, entropy = actor.survey((self._inputs(batch.obs), batch.action, *masks))
            batch = self._prepared(self._tamed(batch))
        if settings.method == "paper" or isinstance(self.critic, LinearCritic):
            batch = _grouped(batch)
        pace = self.pace  # A larger batch is gone through fewer times, lest its noise be learned.
        passes = max(len(batch) / settings.iteration_steps / pace ** (1 / 3), 1)

        if isinstance(self.critic, NetworkCritic):
            steps, rate = round(settings.critic_steps * passes), settings.critic_lr / pace**0.75
            advantage, figures = self.critic.evaluate(
                batch, self.temperature, steps, rate, generator
            )
        else:
            advantage, figures = self.critic.evaluate(batch, self.temperature)
        self._require_sane(figures["dual"], advantage, batch)
        self.seen += len(batch)
        if advantage is None:
            self.temperature.advance(float(self.dual.eta))
            return figures | {"eta": float(self.dual.eta)}

        eta, conjugate = self._eta(advantage, batch), self.dual.conjugate
        self.temperature.advance(eta)
        solved_at = eta if settings.method == "paper" else self.dual.eta
        figures |= {"eta": eta, **conjugate.describe(advantage / solved_at, batch.pairs)}
        advantage = batch.pairs.to_rows(advantage)
        if actor is None:
            return figures | self._reweight(batch, conjugate.weight(advantage / eta), *masks)

        rows = batch.obs, batch.action, *masks
        loss_of = self._policy_loss(old, advantage.to(old), eta)
        steps = round(settings.policy_steps * passes)
        gentler = pace * self._lull(batch, eta)
        figures |= actor.fit(rows, old, loss_of, steps, gentler, self.div, generator)
        return figures | {"entropy": entropy}

    def _inputs(self, obs: Obs) -> Obs:
        if self.normalizer is None:
            return obs
        like = next(self.policy.parameters())
        inputs = self.normalizer(obs)
        return each(lambda leaf: leaf.to(like.dtype) if leaf.is_floating_point() else leaf, inputs)

    def _prepared(self, batch: Transitions) -> Transitions:
        """Normalised once, rather than in every minibatch."""
        if self.normalizer is None:
            return batch
        self.normalizer.update(batch.obs)
        return replace(batch, obs=self._inputs(batch.obs), next_obs=self._inputs(batch.next_obs))

    def _eta(self, advantage: Tensor, batch: Transitions) -> float:
        """The temperature of the policy's step."""
        bound, held = self.settings.bound, float(self.dual.eta)
        if bound is None or (self.settings.method == "paper" and self.actor is None):
            return held
        if self.settings.method == "paper":
            exact = isinstance(self.critic, LinearCritic)
            eta = held if exact else self.critic.eta_at(bound, advantage, batch)
            return self.temperature.floored(eta)
        spread = float(batch.pairs.to_rows(advantage).double().std(correction=0))
        return self.temperature.floored(eta_for_spread(spread, bound, self.div) or held)

    def _lull(self, batch: Transitions, eta: float) -> float:
        """How many times gentler the policy's step is, if nothing happened in the batch.

        With one reward throughout and no ending, as on a solved balancing task, the advantages are
        mostly the critic's errors. A bound would blow those up to a full step.
        """
        low, high = batch.reward.aminmax()
        ended = batch.terminated is not None and batch.terminated.any()
        if ended or low < high or self.settings.bound is None or self.settings.method == "paper":
            return 1.0
        return max(float(self.temperature.peak) / eta, 1.0)

    def _policy_loss(self, old: Tensor, advantage: Tensor, eta: float) -> LossOf:
        if self.settings.method == "paper":
            weights = self.dual.conjugate.weight(advantage / eta)
            weights = weights / weights.mean()  # A critic that is not solved leaves it off 1.
            return lambda log_prob, rows: -(weights[rows] * log_prob).mean()
        # A constant changes no minimiser, and this one leaves the gradient the least noise.
        neutral = slope_at(self.div, 1.0)
        y = (advantage - advantage.mean()) / eta + neutral

        def loss(log_prob: Tensor, rows: Tensor) -> Tensor:
            # Past the end of the conjugate's domain, one lucky row would pull ever harder.
            before = old.index_select(0, rows)
            spent = log_prob > before + _HIGHEST_LOG_RATIO
            gain = y.index_select(0, rows)
            gain = torch.where(spent, gain.clamp(max=neutral), gain)
            return policy_loss(log_prob, before, gain, self.div, 1.0)

        return loss

    def _reweight(self, batch: Transitions, weights: Tensor, *mask: Tensor) -> Figures:
        """Move a table exactly, by (12)."""
        table = self.policy
        assert isinstance(table, TablePolicy)
        before = table.distribution(batch.obs, *mask)
        table.probs = reweight_table(table.probs, batch, weights, self.settings.unsampled)
        new, old = (d.log_probs.exp() for d in (table.distribution(batch.obs, *mask), before))
        moved = float(self.div(new, old).mean())
        return {"entropy": float(before.entropy().mean()), "policy_divergence": moved}

    def _require_sane(self, dual: float, advantage: Tensor | None, batch: Transitions) -> None:
        settings = self.settings
        if not math.isfinite(dual + (0 if advantage is None else advantage.sum())):
            raise RunError(
                "the value function overflowed: scale the rewards down, or lower critic_lr"
            )
        if settings.td_lambda != "off" and self.largest_reward > 0:
            possible = float(self.largest_reward) / (1 - settings.gamma)
            with torch.no_grad():
                some = each(lambda leaf: leaf[:_SPOT_CHECK], batch.next_obs)
                value = float(state_values(self.dual.value_net, some).abs().max())
            if not self.temperature.updates:  # A network of the user's may begin anywhere.
                self.first_value.fill_(value)
            if value > _RUNAWAY * (possible + self.first_value):
                raise RunError(
                    f"the value function diverged, to {value:.3g} where the rewards allow "
                    f"{possible:.3g}: set td_lambda to off, or lower critic_lr or the bound"
                )


def _grouped(batch: Transitions) -> Transitions:
    """Where states and actions repeat, the dual must average within each pair."""
    if batch.group is not None or batch.action.is_floating_point():
        return batch
    group = torch.zeros(len(batch), dtype=torch.long, device=batch.reward.device)
    for column in (*leaves(batch.obs).values(), batch.action):
        rows = column.unique(dim=0 if column.ndim > 1 else None, return_inverse=True)[1]
        ids, group = (group * len(batch) + rows).unique(return_inverse=True)
    return batch if len(ids) == len(batch) else replace(batch, group=group)
