"""How far an update goes: the temperature η."""

import math

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest
from fdiv_torch._math.outliers import FAR
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, curvature

_FADE = 0.9  # Of the peak, at each update.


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

    def advance(self, eta: Tensor | float, reward: Tensor) -> None:
        """End an update that used `eta`. A peak far beyond the batch's `reward` is forgotten."""
        far = FAR * reward.abs().max().to(self.peak)
        faded = (_FADE * self.peak).minimum(far.where(far > 0, math.inf))
        self.updates += 1
        self.peak.copy_(widest(faded).clamp(min=eta).clamp(max=1e38))
