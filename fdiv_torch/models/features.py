"""Fixed maps from observations to vectors."""

import math

import torch
from torch import Tensor, nn


class OneHot(nn.Module):
    """(N,) integers to (N, size). For many states `nn.Embedding(size, 1)` is the cheaper value."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, obs: Tensor) -> Tensor:
        index = obs.reshape(-1, 1).long()
        return torch.zeros(len(index), self.size, device=obs.device).scatter(1, index, 1.0)


class FourierFeatures(nn.Module):
    """(N, inputs) to (N, size): random cosines that approximate a Gaussian kernel.

    `bandwidth` is the kernel's length scale, in the units of the input.
    """

    frequency: Tensor
    phase: Tensor

    def __init__(self, inputs: int, size: int, bandwidth: float = 1.0) -> None:
        super().__init__()
        if not bandwidth > 0:
            raise ValueError(f"bandwidth must be positive, got {bandwidth}")
        self.register_buffer("frequency", torch.randn(inputs, size) / bandwidth)
        self.register_buffer("phase", 2 * math.pi * torch.rand(size))

    def forward(self, obs: Tensor) -> Tensor:
        return (obs @ self.frequency + self.phase).cos() * math.sqrt(2 / len(self.phase))


class Normalizer(nn.Module):
    """Standardises (N, size) inputs and clips them at ±10. Only `update` moves the statistics."""

    count: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))

    def forward(self, obs: Tensor) -> Tensor:
        # An input that has never varied has std 0, and passes with its own scale.
        return ((obs - self.mean) / torch.where(self.std > 0, self.std, 1)).clamp(-10, 10)

    @torch.no_grad()
    def update(self, obs: Tensor) -> None:
        """Add (N, size) rows to the running mean and standard deviation."""
        self.count += len(obs)
        new = len(obs) / int(self.count)
        std, mean = torch.std_mean(obs, 0, correction=0)
        shift = mean - self.mean
        within = torch.hypot((1 - new) ** 0.5 * self.std, new**0.5 * std)
        self.std.copy_(torch.hypot(within, (new * (1 - new)) ** 0.5 * shift))
        self.mean += new * shift
