"""How far an update goes: the temperature η, and the divergence that results."""

import math

import torch
from torch import Tensor, nn

from fdiv_torch._math.outliers import FAR
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, curvature, slope_at
from fdiv_torch.losses import policy_loss

_FADE = 0.9  # Of the peak, at each update.


def eta_for_spread(spread: float, bound: float, div: FDivergence) -> float:
    """`eta_for_bound`, for advantages whose standard deviation is known."""
    return spread / math.sqrt(2 * bound * curvature(div))


def sampled_divergence(log_prob: Tensor, old_log_prob: Tensor, div: FDivergence) -> float:
    """D_f(new ‖ old), from actions that the old policy chose."""
    tangent = torch.full_like(old_log_prob, slope_at(div, 1.0))  # Taken off f, for less noise.
    return float(policy_loss(log_prob, old_log_prob, tangent, div, 1.0)) + float(tangent[0])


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
    def given(self) -> float | None:
        """This update's η, or None under a bound."""
        s = self._settings
        return s.eta and s.eta * max(s.eta_decay ** int(self.updates), s.eta_floor, 1e-12)

    def floored(self, eta: float) -> float:
        """The η to use where the bound asks for `eta`."""
        return max(eta, self._settings.eta_floor * float(self.peak))

    def advance(self, eta: float, reward: Tensor) -> None:
        """End an update that used `eta`. A peak far beyond the batch's `reward` is forgotten."""
        far = FAR * float(reward.abs().max()) or math.inf
        self.updates += 1
        self.peak.fill_(min(max(eta, min(_FADE * float(self.peak), far)), 1e38))
