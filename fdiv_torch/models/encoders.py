"""The default encoder of pictures."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

_CHANNELS = 16


class ImageEncoder(nn.Module):
    """(N, *shape) pixels from 0 to `high`, to (N, features), by one or two small convolutions.

    `shape` is (H, W), (C, H, W) or (H, W, C). A fourth axis in front holds stacked frames.
    """

    def __init__(self, shape: tuple[int, ...], high: float = 255) -> None:
        super().__init__()
        self.high, self.channels_last = high, channels_last(shape)
        self.sides = picture_sides(shape)
        channels, side = math.prod(shape) // math.prod(self.sides), min(self.sides)
        if side <= 16:  # A board, on which each cell counts.
            layers = [nn.Conv2d(channels, _CHANNELS, 3), nn.ReLU()]
        else:  # Patches, about twenty to a side, then a stride of 2.
            patch = max(side // 20, 1)
            first = nn.Conv2d(channels, _CHANNELS, max(2 * patch, 3), patch)
            layers = [first, nn.ReLU(), nn.Conv2d(_CHANNELS, _CHANNELS, 4, 2), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Flatten())

    def forward(self, pixels: Tensor) -> Tensor:
        if self.channels_last:
            pixels = pixels.movedim(-1, -3)
        pixels = pixels.unsqueeze(1) if pixels.ndim == 3 else pixels.flatten(1, -3)
        return self.layers(pixels if self.high == 1 else pixels / self.high)


class SideBySide(nn.Module):
    """Encodes each entry of a dict by the module under its key, and joins the features."""

    def __init__(self, encoders: Mapping[str, nn.Module]) -> None:
        super().__init__()
        self.encoders = nn.ModuleDict(encoders)

    def forward(self, obs: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([encoder(obs[key]) for key, encoder in self.encoders.items()], 1)


def channels_last(shape: tuple[int, ...]) -> bool:
    """Two equal axes are the sides of a square picture. Failing that, channels are the fewer."""
    if len(shape) < 3:
        return False
    first, middle, last = shape[-3:]
    return first == middle or (middle != last and last <= first)


def picture_sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(H, W)."""
    return shape[-3:-1] if channels_last(shape) else shape[-2:]
