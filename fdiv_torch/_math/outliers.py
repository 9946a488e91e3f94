"""The one rule that keeps outliers from spoiling a running statistic.

Each new batch is a second opinion, and its bulk is immune to a few glitches. A value that is far
beyond both that bulk and the statistic does not enter as it is. A statistic that is far beyond
what the batch shows is forgotten.
"""

import torch
from torch import Tensor

FAR = 100.0  # A ratio of sizes.
_LEAST_BULK = 0.75  # Of the values that are not 0, so that a sparse signal is no glitch.


def bulk_size(rows: Tensor, gap: float) -> Tensor:
    """(N, ...) to (...): the largest size, but for any few that a factor of `gap` sets apart.

    A long tail has no such gap, and counts in full.
    """
    sizes = rows.abs().sort(0, descending=True).values
    place = torch.arange(len(sizes), device=rows.device).view(-1, *[1] * (rows.ndim - 1))
    few = place <= ((1 - _LEAST_BULK) * sizes.count_nonzero(0)).ceil()
    below_a_gap = few & (sizes.roll(1, 0) > gap * sizes) & (sizes > 0)
    return sizes.where(below_a_gap, sizes[:1]).amin(0)
