"""The model that some rows of a log give of a tabular task, and the step that it supports."""

from functools import cached_property

import torch
from torch import Tensor

from fdiv_torch.learning.offline.distillation import STEPS
from fdiv_torch.learning.offline.step import HeldOut, Reweighting
from fdiv_torch.learning.offline.way import Task
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.transitions import Transitions

_SETTLED = 1e-4  # A change in the values, beside their size, that ends the sweeps.


class CountedModel:
    """Of the rows at `places` in `log`. An evaluation makes at most `task.updates` Bellman backups.

    Attributes:
        prior: (S, A) the log's own frequencies. In a state that it lacks, those of all rows.
        reward: (S, A) means.
    """

    def __init__(self, log: Transitions, places: Tensor, like: Tensor, task: Task) -> None:
        self.places, self.batch, self.counts = places, log.select(places), Counts(like)
        self._div, self._settings, self._sweeps = task.div, task.settings, task.updates
        self.counts.add(self.batch)
        tries = self.counts.tries
        self.visits, self.known = tries.sum(1), tries.any(1)
        prior = tries.where(self.known[:, None], tries.sum(0))
        self.prior = prior / prior.sum(1, keepdim=True)
        self.reward = (self.counts.rewards / tries).nan_to_num(0)

    def forced(self) -> float:
        """The share of rows in states that the log meets with one action only."""
        return float(self.visits[(self.prior > 0).sum(1) == 1].sum() / self.visits.sum())

    def improve(
        self, value: Tensor, sweeps: int, sharpening: float, given: float | None, floor: float = 0
    ) -> tuple[Reweighting, float, Tensor]:
        """Policy iteration from `value`. Return its last step, the η of that, and the values."""
        policy, before = self.prior, None
        for done in range(0, sweeps + 1, STEPS):
            q, value = self._sweep(self.followed(policy, self.trust), value, STEPS if done else 0)
            q = q.lerp((self.prior * q).sum(1, keepdim=True), 1 - self.trust)
            step = Reweighting(q, self.prior, self.visits, self._div)
            eta = given or max(
                sharpening * step.scale(), floor, step.least_eta(self._settings.bound)
            )
            if before is not None and _settled(value, before):
                break
            policy, before = step.policy(eta), value
        return step, eta, value

    def score(self, policy: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """The `HeldOut.gains` of another model's policy in these rows, and its value.

        By the performance difference lemma, its gain is the sum over the log's own steps of the
        advantage that it has there, under its own Q.
        """
        policy, state, action = self.followed(policy), self.batch.obs, self.batch.action
        q, value = self._evaluate(policy, value)
        mean, tries = q[state, action], self.counts.tries[state, action]
        # A pair's mean has seen its own rows, and so errs too little on them.
        errors = (self._targets(value) - mean) * (tries / (tries - 1)).sqrt().where(tries > 1.5, 0)
        assert self.batch.weight is not None
        columns = action, self.prior[state, action], mean + errors, self.batch.weight, self.places
        return HeldOut(q[state], self.prior[state], *columns).gains(policy[state]), value

    def errors(self, value: Tensor) -> Tensor:
        """Each row is left out in turn, from the mean of its pair or, if it is alone, of all."""
        target, pair = (
            self._targets(value),
            self.batch.obs * self.prior.shape[1] + self.batch.action,
        )
        others = pair.bincount()[pair] - 1
        mean = (pair.bincount(target)[pair] - target) / others
        return target - mean.where(others > 0, target.mean())

    def followed(self, policy: Tensor, trust: Tensor | None = None) -> Tensor:
        """`policy`, but as the log does wherever its action is not trusted, or was never tried."""
        kept = policy * ((self.counts.tries > 0) if trust is None else trust)
        return kept + self.prior * (1 - kept.sum(1, keepdim=True)).clamp(min=0)

    @cached_property
    def trust(self) -> Tensor:
        """(S, A) how far each pair's mean counts against its state's, by empirical Bayes."""
        tries, batch = self.counts.tries, self.batch
        if self._settings.eta:
            return (tries > 0).double()
        q, value = self._evaluate(self.prior, torch.zeros_like(self.visits))
        pairs, states = int((tries > 0).sum()), int(self.known.sum())
        assert batch.weight is not None
        errors = (self._targets(value) - q[batch.obs, batch.action]).square()
        within = float((batch.weight * errors).sum()) / max(len(batch) - pairs, 1)
        between = float((tries * (q - (self.prior * q).sum(1, keepdim=True)).square()).sum())
        room = float((self.visits - (tries * self.prior).sum(1)).sum())
        # What noise cannot explain, and never less than its own standard error.
        free = max(pairs - states, 1)
        signal = max(between - within * free, within * (2 * free) ** 0.5, 1e-300) / max(room, 1e-9)
        return (tries / (tries + within / signal)).nan_to_num(0)

    def _targets(self, value: Tensor) -> Tensor:
        batch = self.batch
        assert batch.terminated is not None
        following = value[batch.next_obs].masked_fill(batch.terminated, 0)
        return batch.reward + self._settings.gamma * following

    def _evaluate(self, policy: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(0, self._sweeps, STEPS):
            before, (q, value) = value, self._sweep(policy, value, STEPS)
            if _settled(value, before):
                break
        return q, value

    def _sweep(self, policy: Tensor, value: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        """A state that these rows only ever arrive in is worth no more than their worst."""
        gamma, worst = self._settings.gamma, value[self.known].min()
        reward = self.reward.where(self.known[:, None], (1 - gamma) * worst)
        return self.counts.action_values(
            policy, reward, gamma, value.where(self.known, worst), sweeps
        )


def _settled(value: Tensor, before: Tensor) -> bool:
    return bool((value - before).abs().max() <= _SETTLED * value.abs().max())
