"""Statistics for inputs that are mostly 0, such as contact forces."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch.models.features import Normalizer


class SparseInputs(nn.Module):
    """Has a normalizer scale each input by its size when it is not 0.

    Standardised over all rows, many such inputs drown the others.

    Attributes:
        nonzero: the running share of rows in which each input is not 0.
    """

    nonzero: Tensor

    def __init__(self, normalizer: Normalizer) -> None:
        super().__init__()
        self.normalizer = normalizer
        self.register_buffer("nonzero", torch.ones_like(normalizer.std))

    @torch.no_grad()
    def update(self, obs: Obs) -> None:
        """In place of the normalizer's own `update`."""
        normalizer, nonzero = self.normalizer, self.nonzero
        normalizer.std.mul_(nonzero.sqrt())
        normalizer.update(obs)
        rows, count = obs if normalizer.key is None else obs[normalizer.key], int(normalizer.count)
        nonzero.lerp_((rows != 0).to(nonzero).mean(0), len(rows) / count).clamp_(min=1 / count)
        normalizer.std.div_(nonzero.sqrt())
