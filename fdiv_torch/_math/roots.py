"""Batched root finding."""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_STEPS = 200


def find_root(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    low: Tensor,
    high: Tensor,
    tol: float,
) -> Tensor:
    """Solve function(x) = 0 elementwise, for an increasing function that returns (value, slope).

    Newton's method, with bisection whenever a step would leave the bracket or fails to shrink.
    Where no float brings the value within `tol`, the result is the bracket's upper end.
    """
    x, last, before_last = start, high - low, 2 * (high - low)
    resolution = torch.finfo(x.dtype).eps * last.clamp(max=1) / 8
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        found = value.abs() <= tol
        if found.all():
            return x
        below = value < 0
        low, high = torch.where(below, x, low), torch.where(below, high, x)
        middle = (low + high) / 2
        done = found | (middle <= low) | (middle >= high) | (high - low <= resolution)
        if done.all():
            break
        step = value / slope
        newton = x - step
        trusted = (newton > low) & (newton < high) & (2 * step.abs() <= before_last)
        moved = torch.where(done, x, torch.where(trusted, newton, middle))
        x, last, before_last = moved, (moved - x).abs(), last
    return torch.where(found, x, high)
