"""What the learners share."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.outliers import FAR, bulk_size
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.learning.migration import rename_released_keys
from fdiv_torch.transitions import Transitions

Metrics = dict[str, float]

_GROWTH_STEPS = 25_000  # From here on a batch grows with the rows seen.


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
        if settings.eta is None:
            self._warn_of_unused("eta is not given", "eta_decay")

    @property
    def growth(self) -> float:
        """How many times larger than `iteration_steps` a batch should be by now."""
        return min(max(int(self.seen) / _GROWTH_STEPS, 1.0), self.settings.growth)

    pace = growth  # Its released name.

    @property
    def batch_size(self) -> int:
        """The number of rows that the next batch should have."""
        return round(self.settings.iteration_steps * self.growth)

    def _warn_of_unused(self, reason: str, *keys: str) -> None:
        """Name those of `keys` that the user has set, though this learner has no use for them."""
        if changed := self.settings.changed(*keys):
            warnings.warn(f"{', '.join(changed)} will be ignored, as {reason}", stacklevel=3)

    def _clip_rewards(self, batch: Transitions) -> Transitions:
        """The batch with unheard-of rewards cut down. One that recurs soon passes whole."""
        reward = clip_outliers(batch.reward, float(self.largest_reward))
        self.largest_reward.clamp_(min=min(float(reward.abs().max()), 1e38))
        return batch if reward is batch.reward else replace(batch, reward=reward)


def clip_outliers(reward: Tensor, largest: float) -> Tensor:
    """Cut, with a warning, the rewards far beyond both their bulk and the `largest` before."""
    most = float(reward.abs().max())
    if most <= FAR * largest or most <= (limit := FAR * float(bulk_size(reward.double(), FAR))):
        return reward
    limit = max(limit, FAR * largest)
    warnings.warn(
        f"a reward of size {most:.4g} is over {FAR:.0f} times those so far, and counts as "
        f"{limit:.4g}, in case it is a glitch. If it comes again, it counts for more",
        stacklevel=4,
    )
    return reward.clamp(-limit, limit)
