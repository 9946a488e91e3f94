"""Minibatches, epoch after epoch."""

from collections.abc import Iterator

import torch
from torch import Tensor

from fdiv_torch.transitions import Transitions


def endless_minibatches(
    batch: Transitions, size: int, generator: torch.Generator | None
) -> Iterator[Transitions]:
    """`batch.minibatches`, without end."""
    while True:
        yield from batch.minibatches(size, generator)


def endless_indices(
    column: Tensor, size: int, generator: torch.Generator | None
) -> Iterator[Tensor]:
    """Indices of about `size` rows of `column`, pass after pass."""
    while True:
        order = torch.randperm(len(column), generator=generator).to(column.device)
        yield from order.tensor_split(-(-len(column) // size))
