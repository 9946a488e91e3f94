"""Policy iteration for a table, on the counts of every batch so far."""

from typing import Any

import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import BUFFER, POLICY_NETWORK, TABLE, VALUE_NETWORK, Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.base import BaseLearner, Metrics
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.models import TablePolicy
from fdiv_torch.reweighting import reweight
from fdiv_torch.transitions import Transitions

_SWEEPS = 100
_EXPLORING = 0.75  # The share of the run over which the bonus fades.
_LEAST_MIXING = 1e-6  # Into the prior, or a dropped action could never return.
# While all rewards are alike the bonus alone must steer, or a bound would follow rounding errors.
_LEAST_SPREAD = 0.01  # Of the mean reward.
_BEFORE_ANY_REWARD = 1e-20  # Under a bound any size acts alike, and this one hides no real reward.


class TableLearner(BaseLearner):
    """Evaluates a table in the counted model, and moves each state by `reweight`.

    What follows a state-action pair does not depend on the policy, so no sample is thrown away.
    The task must therefore not change. Use it as `Learner`.

    Args:
        policy: the table.
        div: the divergence. By default α = 0.5.
        steps: the rows that the run will have in all. Exploration fades as they are used up.
        **settings: as for `Learner`. `bound` applies to each state.
    """

    value: Tensor
    legal: Tensor

    def __init__(
        self, policy: TablePolicy, div: FDivergence | None = None, *, steps: int, **settings: Any
    ) -> None:
        super().__init__(div, Settings.completed(settings, TABLE))
        unused = "method", "solver", "unsampled", "td_lambda", "minibatch", *BUFFER
        self._warn_of_unused("a table is counted", *unused, *POLICY_NETWORK, *VALUE_NETWORK)
        self.policy, self.steps = policy, steps
        self.counts, self.temperature = Counts(policy.probs), Temperature(self.settings)
        self.register_buffer("value", torch.zeros_like(policy.probs[:, 0]))
        self.register_buffer("legal", torch.zeros_like(policy.probs, dtype=torch.bool))

    @torch.no_grad()
    def update(
        self, batch: Transitions, mask: Tensor | None = None, generator: object = None
    ) -> Metrics:
        """Count a batch, improve every state seen so far, and return metrics to log.

        Nothing here is random, so `generator` goes unused.
        """
        if batch.weight is not None:
            raise ValueError("batch must be the policy's own samples, with no weight")
        counts, table, settings = self.counts, self.policy.probs, self.settings
        with self._clipped(batch) as batch:
            state = counts.add(batch)
        allowed = torch.ones_like(self.legal[state]) if mask is None else torch.as_tensor(mask) != 0
        self.legal.index_put_((state,), allowed, accumulate=True)
        self.seen += len(batch)
        exploring = max(1 - int(self.seen) / (_EXPLORING * self.steps), 0)

        # An action that was unlucky gets another try: it keeps some probability, and earns a bonus.
        known = self.legal.any(1)
        legal = (self.legal | ~known[:, None]).to(table)
        prior = _rows_to_one((table * legal).lerp(_rows_to_one(legal), _LEAST_MIXING))
        mean = counts.rewards.sum() / counts.tries.sum()
        reward = torch.where(counts.tries > 0, counts.rewards / counts.tries, mean)
        reward += exploring * _bonus(batch.reward.to(table), counts.tries)
        q, self.value = counts.action_values(prior, reward, settings.gamma, self.value, _SWEEPS)

        step = reweight(
            q[known], prior[known], self.div, self.temperature.given, bound=settings.bound
        )
        if (least := self.temperature.floored(0)) and settings.bound is not None:
            step = reweight(q[known], prior[known], self.div, step.eta.clamp(min=least))
        self.policy.probs = table.index_put((known,), step.policy)
        eta = self.temperature.given or float(step.eta.median())
        self.temperature.advance(eta, batch.reward)
        return {"eta": eta, **self._metrics(q[state], prior[state], state)}

    def _metrics(self, q: Tensor, old: Tensor, state: Tensor) -> Metrics:
        """Means over the states of the batch."""
        new = self.policy.probs[state]
        moved, weight = float(self.div(new, old).mean()), (new / old).nan_to_num(0)
        error = (old * q).sum(1) - self.value[state]
        return {
            "dual": float((new * q).sum(1).mean()),
            "divergence": moved,
            "policy_divergence": moved,
            "entropy": float(torch.special.entr(old).sum(1).mean()),
            "effective_sample_size": float(1 / (new * weight).sum(1).mean()),
            "penalised": 0.0,
            "clamped": float((old * (new == 0)).sum(1).mean()),
            "residual": float((error - error.mean()).abs().mean()),
            "solver_steps": _SWEEPS,
        }


def _bonus(reward: Tensor, tries: Tensor) -> Tensor:
    """(S, A) for the pairs that were seldom tried, on the scale of a batch's (N,) rewards."""
    spread, level = map(float, torch.std_mean(reward, correction=0))
    return max(spread, _LEAST_SPREAD * abs(level), _BEFORE_ANY_REWARD) / (tries + 1).sqrt()


def _rows_to_one(table: Tensor) -> Tensor:
    return table / table.sum(1, keepdim=True)
