"""A confidence interval of a mean, by the bounded step (5)."""

from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fdiv_torch._math.checks import finite
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.reweighting import reweight


@torch.no_grad()
def confidence_interval(
    scores: Tensor | ArrayLike, div: FDivergence | None = None, level: float = 0.95
) -> tuple[Tensor, Tensor]:
    """The least and the greatest mean of `scores` under weights near the uniform ones.

    Near means D_f ≤ f''(1)·χ²₁(level)/(2n). At α = 0, the default, this is Owen's empirical
    likelihood, and other α give the Cressie-Read family. The interval follows any skew of the
    scores, but never leaves their range: it knows nothing of values that were too rare to be seen.

    Args:
        scores: (..., n) independent draws, at least two.
        div: the divergence.
        level: the share of such intervals that hold the true mean, as n grows.

    Returns:
        The low and the high ends, (...) each, in float64 unless `scores` is a tensor of floats.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}")
    floats = isinstance(scores, Tensor) and scores.is_floating_point()
    given = scores if isinstance(scores, Tensor) else torch.from_numpy(np.array(scores, float))
    if given.ndim == 0 or given.shape[-1] < 2:
        raise ValueError(f"scores needs at least two along its last axis: {tuple(given.shape)}")
    finite("scores", given)
    div, wide, count = div or AlphaDivergence(0), given.double(), given.shape[-1]
    curvature = float(div.f_second(torch.ones((), dtype=torch.float64)))
    bound = curvature * NormalDist().inv_cdf((1 + level) / 2) ** 2 / (2 * count)
    mean = wide.mean(-1)
    centred, uniform = wide - mean[..., None], wide.new_full((count,), 1 / count)
    low, high = (
        mean + (reweight(sign * centred, uniform, div, bound=bound).policy * centred).sum(-1)
        for sign in (-1, 1)
    )
    return (low.to(given.dtype), high.to(given.dtype)) if floats else (low, high)
