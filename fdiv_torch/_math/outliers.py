"""The one rule that keeps outliers from spoiling a running statistic.

Each new batch is a second opinion, and its bulk is immune to a few glitches. A value that is far
beyond both that bulk and the statistic does not enter as it is. A statistic that is far beyond
what the batch shows is forgotten.
"""

import torch
from torch import Tensor

FAR = 100.0  # A ratio of sizes.
_BULK = 0.75


def typical_size(rows: Tensor) -> Tensor:
    """(N, ...) to (...): the upper quartile of the sizes that are not 0, or 0 if all are.

    Zeros are left out, so that a sparse signal does not pass for a glitch.
    """
    sizes = rows.abs().sort(0).values
    above = ((1 - _BULK) * sizes.count_nonzero(0)).ceil().long().clamp(max=len(sizes) - 1)
    typical = sizes.gather(0, (len(sizes) - 1 - above)[None])[0]
    return torch.where(typical > 0, typical, sizes[-1])
