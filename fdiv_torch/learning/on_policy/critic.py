"""What the critics share. Each is a value function that minimises the dual on a batch."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import each, leaves
from fdiv_torch._math.values import state_values
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.transitions import Transitions

_CHECKED_ROWS = 64
_DIVERGED = 30  # How many times what the rewards allow a value must be, to count as diverged.


class Evaluation(NamedTuple):
    """The `batch` with its pairs, and their (P,) `advantage` unless the solve was too poor."""

    batch: Transitions
    advantage: Tensor | None
    metrics: Metrics


class Critic(nn.Module, ABC):
    """A dual, whose η the critic holds still while v moves."""

    first_value: Tensor
    largest_reward: Tensor

    def __init__(self, value_net: nn.Module, div: FDivergence, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        td_lambda = None if settings.td_lambda == "off" else settings.td_lambda
        self.dual = DualLoss(
            value_net, div, 1.0, gamma=settings.gamma, td_lambda=td_lambda, balance=True
        )
        self.register_buffer("first_value", torch.tensor(0.0))
        self.register_buffer("largest_reward", torch.tensor(0.0))

    @abstractmethod
    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        """Minimise the dual on a batch, at `lr_share` of the first learning rate."""

    def eta_at(self, bound: float, advantage: Tensor, batch: Transitions) -> float:
        """The η at which the weights of these advantages spend `bound`."""
        dual = self.dual
        return float(dual.conjugate.eta_at_bound(advantage, batch.pairs.mass, bound, dual.eta))

    @torch.no_grad()
    def _advantage(self, batch: Transitions) -> Tensor:
        return self.dual.terms(batch)[0]

    @torch.no_grad()
    def _check(self, evaluation: Evaluation, first: bool) -> None:
        """Stop a run whose value function has overflowed or diverged."""
        (batch, advantage, metrics), settings = evaluation, self._settings
        if not math.isfinite(metrics["dual"] + (0 if advantage is None else advantage.sum())):
            raise RunError(
                "the value function overflowed: scale the rewards down, or lower critic_lr"
            )
        self.largest_reward.clamp_(min=min(float(batch.reward.abs().max()), 1e38))
        if settings.td_lambda != "off" and self.largest_reward > 0:
            possible = float(self.largest_reward) / (1 - settings.gamma)
            some = each(lambda leaf: leaf[:_CHECKED_ROWS], batch.next_obs)
            value = float(state_values(self.dual.value_net, some).abs().max())
            if first:  # A network of the user's may begin anywhere.
                self.first_value.fill_(value)
            if value > _DIVERGED * (possible + self.first_value):
                raise RunError(
                    f"the value function diverged, to {value:.3g} where the rewards allow "
                    f"{possible:.3g}: set td_lambda to off, or lower critic_lr or the bound"
                )


def grouped(batch: Transitions) -> Transitions:
    """Where states and actions repeat, the dual must average within each pair."""
    if batch.group is not None or batch.action.is_floating_point():
        return batch
    group = torch.zeros(len(batch), dtype=torch.long, device=batch.reward.device)
    for column in (*leaves(batch.obs).values(), batch.action):
        rows = column.unique(dim=0 if column.ndim > 1 else None, return_inverse=True)[1]
        ids, group = (group * len(batch) + rows).unique(return_inverse=True)
    return batch if len(ids) == len(batch) else replace(batch, group=group)


@torch.no_grad()
def targets(dual: DualLoss, batch: Transitions) -> Tensor:
    """(N,) what v(s) is compared with: the batch's own targets, or else those of one step."""
    if batch.target is not None:
        return batch.target
    next_value = state_values(dual.value_net, batch.next_obs)
    if dual.baseline is None and batch.terminated is not None:
        next_value = next_value.masked_fill(batch.terminated, 0)
    return batch.reward.to(next_value) + dual.gamma * next_value


def describe(dual: DualLoss, y: Tensor, batch: Transitions) -> Metrics:
    """What the weights of (P,) advantages over η look like."""
    figures = dual.conjugate.describe(y, batch.pairs.mass, batch.pairs.index)
    return {name: float(figure) for name, figure in figures.items()}


def explained(advantage: Tensor, dual: DualLoss, batch: Transitions) -> Metrics:
    """The share of the targets' variance that v foresaw, if they vary."""
    total = float(batch.pairs.average(targets(dual, batch)).double().var(correction=0))
    missed = float(advantage.double().var(correction=0))
    return {"explained_variance": 1 - missed / total} if total > 0 else {}
