"""Value functions for `DualLoss`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest, working_dtype
from fdiv_torch._math.trees import Obs
from fdiv_torch.models._mlp import Activation, mlp


class LinearValue(nn.Module):
    """v(s) = θᵀφ(s) + b, which makes the dual's constraint the steady-features one, (18).

    `features` maps observations to (N, size). Its parameters, if it has any, are frozen.
    """

    def __init__(self, features: nn.Module, size: int) -> None:
        super().__init__()
        self.features = features.requires_grad_(False)
        self.head = nn.Linear(size, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, obs: Tensor) -> Tensor:
        return self.head(self.features(obs).to(self.head.weight.dtype))


class ScaledValue(nn.Module):
    """v(s) = shift + scale·layers(s), so that one learning rate suits rewards of any size."""

    shift: Tensor
    scale: Tensor

    def __init__(self, layers: nn.Module) -> None:
        super().__init__()
        self.layers = layers
        like = next(layers.parameters(), torch.empty(0))
        self.register_buffer("shift", like.new_zeros((), dtype=working_dtype(like)))
        self.register_buffer("scale", self.shift + 1)

    def forward(self, obs: Obs) -> Tensor:
        output = self.layers(obs)  # Under autocast, half precision could not hold the shift.
        return torch.addcmul(self.shift, self.scale, output.to(working_dtype(output)))

    @torch.no_grad()
    def rescale(self, shift: float, scale: float) -> None:
        """Change the output's units and leave v as it is (PopArt; van Hasselt et al., 2016).

        That takes layers which end in an `nn.Linear`. With others, v changes with its units.
        """
        if not scale > 0:
            raise ValueError(f"scale must be positive, got {scale}")
        self._rescale(self.shift.new_full((), shift), self.scale.new_full((), scale))

    @torch.no_grad()
    def follow(self, target: Tensor) -> None:
        """`rescale` to the units of some targets, whatever the size of the rewards."""
        self._rescale(*units_of(target, self.shift, self.scale))

    def _rescale(self, shift: Tensor, scale: Tensor) -> None:
        last: Any = [*self.layers.modules()][-1]
        if isinstance(last, nn.Linear) and last.bias is not None and last.out_features == 1:
            last.weight.mul_(self.scale / scale)
            last.bias.copy_((self.scale * last.bias + self.shift - shift) / scale)
        self.shift.copy_(shift)
        self.scale.copy_(scale)


def units_of(target: Tensor, shift: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the spread of some targets, or else the present units if they have none."""
    std, mean = torch.std_mean(widest(target), correction=0)
    spread = std.maximum(1e-3 * mean.abs())
    usable = (spread > 1e-35) & (spread < math.inf)
    return mean.to(shift).where(usable, shift), spread.to(scale).where(usable, scale)


class MLPValue(ScaledValue):
    """A `ScaledValue` of (N, inputs) numbers, or of an `encoder` that gives that many."""

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int] = (64, 64),
        *,
        activation: Activation = "silu",
        encoder: nn.Module | None = None,
    ) -> None:
        layers = mlp(inputs, hidden, 1, activation)
        super().__init__(layers if encoder is None else nn.Sequential(encoder, layers))
