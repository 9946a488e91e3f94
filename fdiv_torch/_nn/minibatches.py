"""Minibatches, epoch after epoch."""

from collections.abc import Iterator
from operator import itemgetter

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.transitions import Transitions


def endless_minibatches(
    batch: Transitions, size: int, generator: torch.Generator | None, run: int = 1
) -> Iterator[Transitions]:
    """`batch.minibatches` without end, or else the rows of `endless_indices`."""
    if run > 1:
        yield from map(batch.select, endless_indices(batch.reward, size, generator, run))
    while True:
        yield from batch.minibatches(size, generator)


def endless_indices(
    column: Tensor, size: int, generator: torch.Generator | None, run: int = 1
) -> Iterator[Tensor]:
    """Indices of about `size` rows of `column`, pass after pass, in runs of consecutive ones."""
    rows = len(column)
    while True:
        order = torch.randperm(-(-rows // run), generator=generator)
        if run > 1:  # Each pass cuts its runs at other places.
            order = (order[:, None] * run + torch.arange(run)).flatten()
            order = (order[order < rows] + torch.randint(run, (), generator=generator)) % rows
        yield from order.to(column.device).tensor_split(-(-rows // size))


def in_turn(size: int, *columns: Obs) -> Iterator[tuple[Obs, ...]]:
    """Consecutive minibatches of columns that are shuffled already. The last is a tensor."""
    for first in range(0, len(columns[-1]), size):
        part = itemgetter(slice(first, first + size))
        yield tuple(each(part, column) for column in columns)
