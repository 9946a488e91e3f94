"""Fixed maps from observations to vectors."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import readable
from fdiv_torch._math.outliers import FAR, bulk_size
from fdiv_torch._math.trees import Obs

CLIP = 10
# For this many batches the statistics may be all glitch, and can be forgotten. Later, a narrow
# batch more likely shows a policy that has learned to hold still.
_YOUNG = 4
_SCORES = torch.arange(-4, 4.1, 0.25, dtype=torch.float64)  # Normal ones, of a column's knots.
_LINEAR = 0.9  # The least correlation with its normal scores, of a column that is not skewed.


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
    """Standardises (N, size) inputs and clips them at ±10. Only `update` moves the statistics.

    With a `key`, inputs are dicts, and only that entry is standardised.

    Attributes:
        skewed, knots: after `rank_skewed`, the columns that it found, and their quantiles.
    """

    skewed: Tensor | None
    knots: Tensor | None
    count: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, size: int, key: str | None = None) -> None:
        super().__init__()
        self.key = key
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))
        self.register_buffer("skewed", None)
        self.register_buffer("knots", None)

    def forward(self, obs: Obs) -> Obs:
        rows, std = self._ranked(obs), self.std
        # An input that has never varied has std 0, and passes with its own scale.
        rows = ((rows - self.mean) / (std + std.logical_not())).clamp(-CLIP, CLIP)
        return rows if self.key is None else {**obs, self.key: rows}

    @torch.no_grad()
    def update(self, obs: Obs) -> None:
        """Add (N, size) rows to the running mean and standard deviation, but for outliers."""
        rows = self._ranked(obs).to(self.mean.dtype)
        young = self.count <= _YOUNG * len(rows)
        if not readable(rows) or young or ((rows - self.mean).abs() > CLIP * self.std).any():
            rows = self._without_outliers(rows, young)
        self.count += len(rows)
        new = len(rows) / self.count.to(rows.dtype)
        std, mean = torch.std_mean(rows, 0, correction=0)
        shift = mean - self.mean
        within = torch.hypot((1 - new).sqrt() * self.std, new.sqrt() * std)
        self.std.copy_(torch.hypot(within, (new * (1 - new)).sqrt() * shift))
        self.mean += new * shift

    @torch.no_grad()
    def rank_skewed(self, obs: Obs) -> None:
        """From now on, replace each column that is skewed in these rows by its normal scores.

        Standardised as it is, most of such a column would look the same. Call it before `update`.
        """
        rows = (obs if self.key is None else obs[self.key]).to(self.mean.dtype)
        places = (torch.special.ndtr(_SCORES) * (len(rows) - 1)).round().long()
        knots = rows.sort(0).values[places].T
        both = (
            torch.stack([x, _scores(x, k)]).double() for x, k in zip(rows.T, knots, strict=True)
        )
        skewed = [at for at, x in enumerate(both) if x[1].any() and x.corrcoef()[0, 1] < _LINEAR]
        if skewed:
            self.skewed, self.knots = torch.tensor(skewed, device=rows.device), knots[skewed]

    def _ranked(self, obs: Obs) -> Tensor:
        rows = obs if self.key is None else obs[self.key]
        if self.skewed is None or self.knots is None:
            return rows
        rows = rows.to(self.knots.dtype)
        scores = _scores(rows.index_select(-1, self.skewed), self.knots)
        return rows.scatter(-1, self.skewed.expand_as(scores), scores)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in ("skewed", "knots"):  # Only some have them.
            stored = state.get(prefix + name)
            setattr(self, name, None if stored is None else stored.to(self.mean.device).clone())
        super()._load_from_state_dict(state, prefix, *rest)

    def _without_outliers(self, rows: Tensor, young: Tensor) -> Tensor:
        """The rule of `_math.outliers`, column by column."""
        median, first = rows.median(0).values, self.count == 0
        inside = (rows - median).abs() <= bulk_size(rows - median, CLIP)
        inside |= ~first & ((rows - self.mean).abs() <= CLIP * self.std)
        rows = rows.where(inside, median)
        std, mean = torch.std_mean(rows, 0, correction=0)
        far = torch.hypot(self.std, mean - self.mean) > FAR * std
        anew = (young & far & (std > 0)) | first
        self.mean.copy_(mean.where(anew, self.mean))
        self.std.copy_(std.where(anew, self.std))
        # Where the whole batch has moved, the statistics follow step by step.
        reach = CLIP * self.std.where(self.std > 0, torch.where(young, math.inf, 1))
        return rows.clamp(self.mean - reach, self.mean + reach)


def _scores(values: Tensor, knots: Tensor) -> Tensor:
    """How many of its distinct knots each value has passed, and how much of the way to the next."""
    low, high = knots[..., :-1], knots[..., 1:]
    width = (high - low).where(high > low, 1)
    return ((values[..., None].maximum(low).minimum(high) - low) / width).sum(-1)
