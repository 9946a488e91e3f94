"""Value functions for `DualLoss`."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import working_dtype
from fdiv_torch.models._mlp import mlp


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


class MLPValue(nn.Module):
    """v(s) = shift + scale·mlp(s), so that one learning rate suits rewards of any size."""

    shift: Tensor
    scale: Tensor

    def __init__(self, inputs: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__()
        self.layers = mlp(inputs, hidden, 1)
        self.register_buffer("shift", torch.tensor(0.0))
        self.register_buffer("scale", torch.tensor(1.0))

    def forward(self, obs: Tensor) -> Tensor:
        output = self.layers(obs)  # Under autocast, half precision could not hold the shift.
        return torch.addcmul(self.shift, self.scale, output.to(working_dtype(output)))

    @torch.no_grad()
    def rescale(self, shift: float, scale: float) -> None:
        """Change the output's units and leave v as it is (PopArt; van Hasselt et al., 2016)."""
        if not scale > 0:
            raise ValueError(f"scale must be positive, got {scale}")
        weight, bias = self.layers[-1].parameters()
        weight.mul_(self.scale / scale)
        bias.copy_((self.scale * bias + self.shift - shift) / scale)
        self.shift.fill_(shift)
        self.scale.fill_(scale)
