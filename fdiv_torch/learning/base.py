"""What the learners share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import readable, widest, working_dtype
from fdiv_torch._math.outliers import FAR, bulk_size
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.learning.migration import rename_released_keys
from fdiv_torch.transitions import Transitions

Metrics = dict[str, float]
TensorMetrics = dict[str, Tensor | float]  # Still on their device.

VALUE_OVERFLOW = "the value function overflowed: scale the rewards down, or lower critic_lr"
POLICY_OVERFLOW = "the policy network overflowed: lower policy_lr, or the size of the step"

# From here on a batch grows with the rows seen. One that began large waits as many updates.
_GROWTH_STEPS = 25_000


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
        large = self.settings.iteration_steps / Settings.model_fields["iteration_steps"].default
        return min(max(int(self.seen) / _GROWTH_STEPS / max(large, 1), 1.0), self.settings.growth)

    pace = growth  # Its released name.

    @property
    def batch_size(self) -> int:
        """The number of rows that the next batch should have."""
        return round(self.settings.iteration_steps * self.growth)

    def _warn_of_unused(self, reason: str, *keys: str) -> None:
        """Name those of `keys` that the user has set, though this learner has no use for them."""
        if changed := self.settings.changed(*keys):
            warnings.warn(f"{', '.join(changed)} will be ignored, as {reason}", stacklevel=3)

    @contextmanager
    def _clipped(self, batch: Transitions) -> Iterator[Transitions]:
        """The batch without rewards far beyond both their bulk and the largest before.

        One that recurs soon passes whole. The warning waits until the update is done.
        """
        largest, reward = self.largest_reward, widest(batch.reward)
        most, limit = reward.abs().max(), FAR * widest(largest)
        if not readable(most) or most > limit:
            limit = (FAR * bulk_size(reward, FAR)).maximum(limit)
            reward = reward.clamp(-limit, limit).to(working_dtype(batch.reward))
        else:
            reward = batch.reward
        largest.copy_(most.minimum(limit).maximum(largest).clamp(max=1e38))
        yield replace(batch, reward=reward, validate=False)
        if most > limit:
            warnings.warn(
                f"a reward of size {most:.4g} is over {FAR:.0f} times those so far, and counts as "
                f"{limit:.4g}, in case it is a glitch. If it comes again, it counts for more",
                stacklevel=5,
            )
