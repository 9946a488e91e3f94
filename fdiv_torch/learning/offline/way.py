"""What the ways to learn from a log share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.estimate import Estimate, withheld
from fdiv_torch.learning.offline.rows import Rows


class Task(NamedTuple):
    """What an `OfflineLearner` was given."""

    rows: Rows
    actions: LoggedActions
    propensity: Tensor | None
    div: FDivergence
    settings: Settings
    updates: int


class Way(nn.Module, ABC):
    """A way to learn from a log."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, self.rows, self.div, self.settings = task, task.rows, task.div, task.settings

    @abstractmethod
    def update(self, due: int, left: int, generator: torch.Generator | None) -> Metrics:
        """Make `due` of the updates that are `left`."""

    def estimate(self, actions: Tensor | None = None) -> Estimate:
        """Of the policy's likeliest actions, or of the `actions` in each row of another policy."""
        if not self.task.actions.count:
            return withheld("no interval has been shown to cover for real actions, or very many")
        return withheld(
            "no interval has been shown to cover for episodes with networks; if each row is a "
            "decision of its own, give --one-step"
        )

    def baselines(self) -> list[Estimate]:
        """For each listed action, were it always taken. Only one-step decisions have them."""
        return []
