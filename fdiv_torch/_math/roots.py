"""The one search: for a baseline, for an η, and for both at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.checks import readable

_MOST_PASSES = 200


def find_root(
    function: Callable[[Any], tuple[Any, Any]],
    start: Any,
    low: Any,
    high: Any,
    tol: float,
    passes: int = 30,
) -> Any:
    """Solve function(x) = 0 elementwise, for an increasing function that returns (value, slope).

    Newton's method, with bisection whenever a step would leave the bracket or fails to shrink.
    A value of NaN counts as too high. Where no float brings the value within `tol`, the result is
    the bracket's upper end.

    The arguments are tensors, or for one root on a CPU plain numbers, which cost less. Where values
    can be read, the search ends once all roots are found. Elsewhere it makes that many `passes`,
    and twice as many in float64. Bisection alone needs 24 to exhaust float32.
    """
    tensors = isinstance(start, Tensor)
    where: Any = torch.where if tensors else lambda condition, a, b: a if condition else b
    can_stop = not tensors or readable(start)
    eps = torch.finfo(start.dtype if tensors else torch.float64).eps
    passes = _MOST_PASSES if can_stop else passes * start.element_size() // 4
    x, last, before_last = start, high - low, 2 * (high - low)
    best, least, near_zero = start, math.inf, where(last < 1, last, 1) / 8
    for _ in range(passes):
        value, slope = function(x)
        found, below = abs(value) <= tol, value < 0
        if can_stop and (found.all() if tensors else found):
            return x
        low, high = where(below, x, low), where(below, high, x)
        resolution = eps * (abs(x) + near_zero)
        done = found | (high - low <= 2 * resolution)
        if not can_stop:
            closer = abs(value) < least
            best, least = where(closer, x, best), where(closer, abs(value), least)
        elif done.all() if tensors else done:
            break
        # A step is never too short to cross the root, so that the bracket closes behind it.
        step = abs(value / slope)
        step = where(step < resolution, resolution, step)
        newton = where(below, x + step, x - step)
        trusted = (newton > low) & (newton < high) & (2 * step <= before_last)
        moved = where(done, x, where(trusted, newton, (low + high) / 2))
        x, last, before_last = moved, abs(moved - x), last
    return where(found, x, high if can_stop else where(done, high, best))
