"""A table from a fixed log. Held-out rows decide how far it moves."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, indices
from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.estimate import Estimate
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.step import describe_step
from fdiv_torch.learning.offline.table_episodes import EpisodeTable
from fdiv_torch.learning.offline.table_one_step import OneStepTable
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.models import TablePolicy
from fdiv_torch.transitions import Transitions

_TINY = 1e-30  # Times its rank, the probability of an action that the step drops.


class TableFromLog(nn.Module):
    """The exact step from the log's own frequencies, on Q from its counts."""

    value: Tensor

    def __init__(
        self,
        policy: TablePolicy,
        log: Transitions,
        encode: Callable[[Obs], Obs],
        propensity: Tensor | None,
        div: FDivergence,
        settings: Settings,
        updates: int,
    ) -> None:
        super().__init__()
        self.policy, self._div, self._settings = policy, div, settings
        rows, (states, actions) = Rows(log, encode, policy.probs.device), policy.probs.shape
        state, successor, action = (
            indices(name, column(name, values, len(log)), size)
            for name, values, size in (
                ("obs", rows.encoded(log.obs), states),
                ("next_obs", rows.encoded(log.next_obs), states),
                ("action", rows.action, actions),
            )
        )
        self._batch = Transitions(
            state, action, rows.reward, successor, rows.terminated, rows.weight
        )
        self.counts, self.temperature = Counts(policy.probs), Temperature(settings)
        self.counts.add(self._batch)
        self.rows = rows
        self._model: OneStepTable | EpisodeTable
        if rows.one_step:
            self._model = OneStepTable(rows, self._batch, policy.probs, propensity, div, settings)
        else:
            self._model = EpisodeTable(rows, self._batch, policy.probs, div, settings, updates)
        self.register_buffer("value", torch.zeros_like(policy.probs[:, 0]))

    @property
    def fitted(self) -> bool:
        """Whether the table has been set."""
        return bool(self.temperature.updates)

    @torch.no_grad()
    def update(self, due: int, left: int, generator: object) -> Metrics:
        """Make `due` Bellman backups, and set the table."""
        temperature, batch = self.temperature, self._batch
        step = self._model.solve(self.value, due, temperature.given, temperature.floored(0))
        self.value = step.value
        temperature.advance(step.eta, batch.reward)
        # A mask may forbid the best action, so those that the step drops keep their order.
        tried = self.counts.tries.any(0)
        q = step.q.masked_fill(step.prior == 0, -1e300).masked_fill(~tried, -torch.inf)
        self.policy.probs = step.policy.maximum(_TINY * q.argsort(1).argsort(1).double() * tried)

        visits = self.counts.tries.sum(1)
        entropy = torch.special.entr(step.policy).sum(1)
        return describe_step(self._div, step.policy, step.prior, visits) | {
            "eta": step.eta,
            "held_out_td_error": self._held_out_error(),
            "held_out_policy_loss": float(entropy @ visits / visits.sum()),
            "dual": float(self.value @ visits / visits.sum()),
        }

    def judge(self, actions: Tensor) -> Estimate:
        """The estimate for the (N,) `actions` of a policy that learned from other rows."""
        own = self.policy.probs.argmax(1)
        return self._model.estimate(own.index_put((self._batch.obs,), actions), own)

    def estimate(self) -> Estimate:
        """Of the table's likeliest actions."""
        return self._model.estimate(None, self.policy.probs.argmax(1))

    def _held_out_error(self) -> float:
        """Each row is left out in turn, from the mean of its pair or, if it is alone, of all."""
        batch = self._batch
        assert batch.terminated is not None
        following = self.value[batch.next_obs].masked_fill(batch.terminated, 0)
        target = batch.reward + self._settings.gamma * following
        pair = batch.obs * self.policy.probs.shape[1] + batch.action
        _, pair, tries = pair.unique(return_inverse=True, return_counts=True)
        others = (pair.bincount(target)[pair] - target) / (tries[pair] - 1)
        return float((target - others.where(tries[pair] > 1, target.mean())).square().mean().sqrt())
