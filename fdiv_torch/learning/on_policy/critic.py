"""What the critics share. Each is a value function that minimises the dual on a batch."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest
from fdiv_torch._math.trees import leaves
from fdiv_torch._math.values import state_values
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import VALUE_OVERFLOW, Metrics, TensorMetrics
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.transitions import Transitions

_DIVERGED = 30  # How many times what the rewards allow a value must be, to count as diverged.


class Evaluation(NamedTuple):
    """The `batch` with its pairs, and their (P,) `advantage` unless the solve was too poor."""

    batch: Transitions
    advantage: Tensor | None
    metrics: TensorMetrics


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

    def eta_at(self, bound: float, advantage: Tensor, batch: Transitions) -> Tensor:
        """The η at which the weights of these advantages spend `bound`."""
        return self.dual.conjugate.eta_at_bound(advantage, batch.pairs.mass, bound, self.dual.eta)

    def check(self, metrics: Metrics) -> None:
        """Stop a run whose value function has overflowed or diverged, by the metrics of `fit`."""
        if not math.isfinite(metrics["dual"]):
            raise RunError(VALUE_OVERFLOW)
        if metrics.pop("diverged", 0):
            raise RunError(
                f"the value function diverged, to over {_DIVERGED} times what the rewards allow: "
                "set td_lambda to off, or lower critic_lr or the bound"
            )

    def _watch(self, batch: Transitions, temperature: Temperature) -> TensorMetrics:
        """Whether the targets have `diverged`. A network of the user's may begin anywhere."""
        largest, first = self.largest_reward, self.first_value
        largest.copy_(largest.maximum(batch.reward.abs().max()).clamp(max=1e38))
        if batch.target is None:
            return {}
        value = batch.target.abs().max()
        first.copy_(value.where(temperature.updates == 0, first))
        possible = largest / (1 - self._settings.gamma) + first
        return {"diverged": (largest > 0) & (value > _DIVERGED * possible)}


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


def explained(advantage: Tensor, target: Tensor, batch: Transitions) -> TensorMetrics:
    """The share of the targets' variance that v foresaw, or NaN if they do not vary."""
    total, missed = (widest(x).var(correction=0) for x in (batch.pairs.average(target), advantage))
    return {"explained_variance": (1 - missed / total).where(total > 0, math.nan)}
