"""Adam on one flat gradient."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._nn.parameters import flatten

_SETTINGS: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-12, "weight_decay": 0}
_SETTINGS |= {"amsgrad": False, "maximize": False}


class FlatAdam(nn.Module):
    """PyTorch's fused Adam on one flat gradient, whose L1 norm may be clipped first.

    In a solve, one row deep in the penalty would else swamp the moments for hundreds of steps.
    Calling the kernel skips the bookkeeping of `torch.optim.Adam`, which costs more than the step,
    and keeps the stored state the same across PyTorch releases.
    """

    mean: Tensor
    square: Tensor
    steps: Tensor

    def __init__(self, moved: list[nn.Parameter], lr: float, clip: float = math.inf) -> None:
        super().__init__()
        self.moved, self._clip = moved, clip
        self.lr: Any = lr  # A number, or a tensor that stays on its device.
        self._sizes = [p.numel() for p in moved]
        self.register_buffer("mean", torch.zeros_like(flatten(moved)))
        self.register_buffer("square", self.mean.clone())
        self.register_buffer("steps", self.mean.new_zeros((), dtype=torch.float32))

    @torch.no_grad()
    def step(self, grad: Tensor) -> None:
        if self._clip < math.inf and (norm := float(grad.abs().sum())) > self._clip:
            grad = grad * (self._clip / norm)
        move, moments = torch.zeros_like(grad), ([self.mean], [self.square])
        number = not isinstance(self.lr, Tensor)
        step, lr = [self.steps.add_(1)], self.lr if number else 1.0
        torch._fused_adam_([move], [grad], *moments, [], step, lr=lr, **_SETTINGS)
        move = move if number else move.mul_(self.lr)
        parts = zip(self.moved, move.split_with_sizes(self._sizes), strict=True)
        moves = [part if p.ndim == 1 else part.view_as(p) for p, part in parts]
        torch._foreach_add_([*self.moved], moves)
        torch.clear_autocast_cache()  # It holds half-precision copies of the old parameters.
