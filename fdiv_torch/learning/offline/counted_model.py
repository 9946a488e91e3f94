"""The model that some rows of a log give of a tabular task, and the step that it supports."""

from functools import cached_property

import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.step import (
    LEAST_DIVERGENCE,
    HeldOut,
    divergence,
    least_eta,
    spread,
)
from fdiv_torch.learning.offline.table_one_step import TableStep
from fdiv_torch.learning.step_size import eta_for_spread
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.reweighting import reweight
from fdiv_torch.transitions import Transitions

_SWEEPS = 20  # Between two improvements.
_SETTLED = 1e-4  # A change in the values, beside their size, that ends the sweeps.


class CountedModel:
    """Of the rows at `places` in `log`. An evaluation makes at most `sweeps` Bellman backups.

    Attributes:
        prior: (S, A) the log's own frequencies. In a state that it lacks, those of all rows.
        reward: (S, A) means.
    """

    def __init__(
        self,
        log: Transitions,
        places: Tensor,
        like: Tensor,
        div: FDivergence,
        settings: Settings,
        sweeps: int,
    ) -> None:
        self.places, self.batch, self.counts = places, log.select(places), Counts(like)
        self._div, self._settings, self._sweeps = div, settings, sweeps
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
        self, value: Tensor, sweeps: int, sharpening: float, eta: float | None, floor: float
    ) -> TableStep:
        """Policy iteration from `value`, at `eta` or else at a `sharpening` of the least step."""
        div, known, trust = self._div, self.known, self.trust
        prior, visits = self.prior[known], self.visits[known]
        policy, before = self.prior, None
        for done in range(0, sweeps + 1, _SWEEPS):
            q, value = self._sweep(self.followed(policy, trust), value, _SWEEPS if done else 0)
            q = q.lerp((self.prior * q).sum(1, keepdim=True), 1 - trust)
            scale, some = spread(q[known], prior, visits), q[known]

            def moved(eta: float, q: Tensor = some) -> float:
                return divergence(div, reweight(q, prior, div, eta).policy, prior, visits)

            wanted = sharpening * eta_for_spread(scale, LEAST_DIVERGENCE, div)
            used = eta or max(wanted, floor, least_eta(moved, self._settings.bound, scale))
            policy = self.prior.index_put((known,), reweight(some, prior, div, used).policy)
            if before is not None and _settled(value, before):
                break
            before = value
        return TableStep(policy, q, self.prior, value, used)

    def score(self, policy: Tensor, value: Tensor) -> tuple[HeldOut, Tensor, Tensor]:
        """These rows as judges of another model's policy, that policy in each row, and its value.

        By the performance difference lemma, its gain is the sum over the log's own steps of the
        advantage that it has there, under its own Q.
        """
        policy, batch = self.followed(policy), self.batch
        q, value = self._evaluate(policy, value)
        state, tries = batch.obs, self.counts.tries[batch.obs, batch.action]
        mean, target = q[state, batch.action], self._targets(value)
        # A pair's mean has seen its own rows, and so errs too little on them.
        errors = torch.where(tries > 1.5, (target - mean) * (tries / (tries - 1)).sqrt(), 0)
        propensity, weight = self.prior[state, batch.action], batch.weight
        assert weight is not None
        held = HeldOut(
            q[state], self.prior[state], batch.action, propensity, mean + errors, weight, 0 * state
        )
        return held, policy[state], value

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
        for _ in range(0, self._sweeps, _SWEEPS):
            before, (q, value) = value, self._sweep(policy, value, _SWEEPS)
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
