"""A table of one-step decisions, cross-fitted by counting."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.estimate import Estimate, one_step_estimate
from fdiv_torch.learning.offline.rows import FOLDS, Rows
from fdiv_torch.learning.offline.step import (
    Choice,
    HeldOut,
    choose,
    divergence,
    least_eta,
    spread,
    supported,
)
from fdiv_torch.reweighting import reweight
from fdiv_torch.transitions import Transitions

_MADE_UP_ROWS = 1e-3, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e6


class TableStep(NamedTuple):
    """The new `policy`, and the `q` and `prior` that gave it, (S, A) each. `value` is (S,)."""

    policy: Tensor
    q: Tensor
    prior: Tensor
    value: Tensor
    eta: float


class OneStepTable:
    """Each cell is shrunk to its margins, by the number of made-up rows that does best held out.

    With a given η the counts stand as they are, and the step is the closed form (5).
    """

    def __init__(
        self,
        rows: Rows,
        batch: Transitions,
        like: Tensor,
        propensity: Tensor | None,
        div: FDivergence,
        settings: Settings,
    ) -> None:
        self._rows, self._batch, self._shape = rows, batch, like.shape
        self._propensity, self._div, self._settings = propensity, div, settings
        self._mean = float(rows.mean(rows.reward))
        self._states, self._state = batch.obs.unique(return_inverse=True)
        self._cell = rows.fold, self._state, batch.action

    def solve(self, value: Tensor, sweeps: int, eta: float | None, floor: float) -> TableStep:
        """The step, at `eta` if that is given and else at no less than `floor`."""
        q, prior = self._whole
        visits = self._batch.obs.bincount(self._rows.weight, len(q))

        def moved(eta: float) -> float:
            return divergence(self._div, reweight(q, prior, self._div, eta).policy, prior, visits)

        least = least_eta(moved, self._settings.bound, spread(q, prior, visits))
        eta = eta or max(self._choice.eta, least, floor)
        policy = reweight(q, prior, self._div, eta).policy
        return TableStep(policy, q, prior, self._mean + (policy * q).sum(1), eta)

    def estimate(self, actions: Tensor | None, own: Tensor) -> Estimate:
        """Of the table's `own` (S,) actions, or else of other `actions`."""
        state, held = self._batch.obs, self._held_out
        if actions is not None:
            return one_step_estimate(held, actions[state], self._mean)
        q, scored = self._whole[0], self._choice.actions
        unscored = float(self._rows.mean(q[state, own[state]] - q[state, scored]))
        return one_step_estimate(held, scored, self._mean, -unscored, unscored)

    @cached_property
    def _choice(self) -> Choice:
        return choose(self._held_out, self._div, self._settings.eta, self._settings.bound)

    @cached_property
    def _fits(self) -> tuple[Tensor, Tensor]:
        """Q and the prior, (FOLDS + 1, states seen, A): without each fold, then with all."""
        rows, cell = self._rows, self._cell
        centred = rows.reward - self._mean

        def summed(values: Tensor) -> Tensor:
            size = FOLDS + 1, len(self._states), self._shape[1]
            own = values.new_zeros(size).index_put_(cell, values, accumulate=True)
            return own.sum(0) - own

        tries, paid = summed(rows.weight).clamp(min=0), summed(rows.weight * centred)
        tried = _MADE_UP_ROWS[:1] if self._settings.eta else _MADE_UP_ROWS
        q = torch.zeros_like(tries)
        for axes in ((1,), (2,), ()):  # The actions' means, the states', and then the cells'.
            left, count = paid - tries * q, tries
            if axes:
                left, count = (x.sum(axes, keepdim=True) for x in (left, count))
            fits = (q + left / (count + n * (len(tried) > 1)).clamp(min=1e-9) for n in tried)
            q = min(fits, key=lambda q: float(rows.mean((centred - q[cell]).square())))
        usual = tries[-1].sum(0) / tries[-1].sum()
        made_up = (1e-12,) if self._settings.eta else _MADE_UP_ROWS
        priors = ((tries + n * usual) / (tries.sum(2, keepdim=True) + n) for n in made_up)
        return q, max(
            priors, key=lambda prior: float(rows.mean(prior[cell].clamp(min=1e-30).log()))
        )

    @cached_property
    def _held_out(self) -> HeldOut:
        rows, (q, probs) = self._rows, self._fits
        propensity = probs[self._cell].clamp(min=1 / len(rows))
        if self._propensity is not None:
            propensity = self._propensity.to(propensity)
        q, prior = q[self._cell[:2]], supported(probs[self._cell[:2]], len(rows))
        centred = rows.reward - self._mean
        return HeldOut(q, prior, self._batch.action, propensity, centred, rows.weight, rows.fold)

    @cached_property
    def _whole(self) -> tuple[Tensor, Tensor]:
        """Q and the prior, (S, A). A state that the log lacks gets their means."""
        q, probs = (fit[-1] for fit in self._fits)
        prior = probs * (probs > 1e-9) if self._settings.eta else supported(probs, len(self._rows))
        visits = self._state.bincount(self._rows.weight) / len(self._rows)
        q, prior = (
            (visits @ x).repeat(self._shape[0], 1).index_copy(0, self._states, x)
            for x in (q, prior)
        )
        return q, prior
