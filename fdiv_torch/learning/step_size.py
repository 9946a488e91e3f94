"""How far an update goes: the temperature η."""

import math

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest
from fdiv_torch._math.outliers import FAR
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, curvature

_FADE = 0.9  # Of the peak, at each update.
_FADE_WITHIN, _FADE_BETWEEN = 0.98, 0.5  # The least that η keeps within episodes, and at their end.


def eta_for_spread(spread: float, bound: float, div: FDivergence) -> float:
    """`eta_for_bound`, for advantages whose standard deviation is known."""
    return spread / math.sqrt(2 * bound * curvature(div))


class Temperature(nn.Module):
    """A given η that decays, or else the η that a bound asks for. Either has a floor."""

    updates: Tensor
    peak: Tensor

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self.register_buffer("updates", torch.tensor(0))
        self.register_buffer("peak", torch.tensor(0.0))

    @property
    def decayed(self) -> Tensor:
        """The given η, at this update."""
        s = self._settings
        assert s.eta is not None
        return s.eta * (s.eta_decay ** widest(self.updates)).clamp(min=max(s.eta_floor, 1e-12))

    @property
    def given(self) -> float | None:
        """The same as a number, or None under a bound."""
        return self._settings.eta and float(self.decayed)

    def floored(self, eta: float) -> float:
        """The η to use where the bound asks for `eta`."""
        return max(eta, self._settings.eta_floor * float(self.peak))

    def choose(self, eta: Tensor) -> Tensor:
        """`given`, or else `floored`, without reading a value."""
        s = self._settings
        return self.decayed if s.eta else eta.maximum(s.eta_floor * self.peak)

    def held(self, eta: Tensor, reward: Tensor, episode_ended: Tensor) -> Tensor:
        """`eta`, which falls only slowly unless an episode has ended. A given floor replaces this.

        Copies that began together show one phase of their episodes in a batch. At its own η, a calm
        phase would take a full step on noise, and undo what the others taught.
        """
        if self._settings.eta_floor:
            return eta
        fade = torch.where(episode_ended, _FADE_BETWEEN, _FADE_WITHIN)
        return eta.maximum(self.peak.copy_(self._faded(fade, reward)))

    def advance(self, eta: Tensor | float, reward: Tensor) -> None:
        """End an update that used `eta`."""
        self.updates += 1
        self.peak.copy_(widest(self._faded(_FADE, reward)).clamp(min=eta).clamp(max=1e38))

    def _faded(self, fade: Tensor | float, reward: Tensor) -> Tensor:
        """That share of the peak. What is far beyond the batch's `reward` is forgotten."""
        far = FAR * reward.abs().max().to(self.peak)
        return (fade * self.peak).minimum(far.where(far > 0, math.inf))
