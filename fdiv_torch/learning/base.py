"""What the learners share."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.learning.migration import rename_released_keys
from fdiv_torch.transitions import Transitions

Metrics = dict[str, float]

_GROWTH_STEPS = 25_000  # From here on a batch grows with the rows seen.
SURPRISE = 100  # How many times larger than any before it a reward may be.


class BaseLearner(nn.Module):
    """A learner's `state_dict` holds its modules and all else that it needs to go on."""

    seen: Tensor
    largest_reward: Tensor

    def __init__(self, div: FDivergence | None, settings: Settings) -> None:
        super().__init__()
        self.div, self.settings = div or AlphaDivergence(0.5), settings
        self.register_buffer("seen", torch.tensor(0))
        self.register_buffer("largest_reward", torch.tensor(0.0))
        self.register_load_state_dict_pre_hook(rename_released_keys)

    @property
    def growth(self) -> float:
        """How many times larger than `iteration_steps` a batch should be by now."""
        return min(max(int(self.seen) / _GROWTH_STEPS, self._least_growth()), self.settings.growth)

    pace = growth  # Its released name.

    @property
    def batch_size(self) -> int:
        """The number of rows that the next batch should have."""
        return round(self.settings.iteration_steps * self.growth)

    def _least_growth(self) -> float:
        return 1.0

    def _clip_rewards(self, batch: Transitions) -> Transitions:
        """The batch with a lone, unheard-of reward cut down. One that recurs soon passes whole."""
        sizes = batch.reward.abs().topk(min(len(batch), 2)).values
        limit = SURPRISE * max(float(self.largest_reward), float(sizes[-1]))
        if 0 < limit < sizes[0]:
            batch = replace(batch, reward=batch.reward.clamp(-limit, limit))
        self.largest_reward.clamp_(min=min(float(batch.reward.abs().max()), 1e38))
        return batch
