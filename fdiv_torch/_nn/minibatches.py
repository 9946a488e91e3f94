"""Minibatches, epoch after epoch."""

from collections.abc import Iterator
from itertools import islice
from operator import itemgetter

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.transitions import Transitions


def endless_minibatches(
    batch: Transitions, size: int, generator: torch.Generator | None
) -> Iterator[Transitions]:
    """`batch.minibatches` without end."""
    while True:
        yield from batch.minibatches(size, generator)


def minibatches(
    batch: Transitions, steps: int, size: int, generator: torch.Generator | None, run: int = 1
) -> Iterator[Transitions]:
    """That many. They are the rows of `minibatch_indices`, unless the batch has groups."""
    if batch.group is not None:
        return islice(endless_minibatches(batch, size, generator), steps)
    return map(batch.select, minibatch_indices(batch.reward, steps, size, generator, run))


def minibatch_indices(
    column: Tensor, steps: int, size: int, generator: torch.Generator | None, run: int = 1
) -> Tensor:
    """(steps, size) rows of `column`, shuffled pass after pass in runs of consecutive ones."""
    rows, size, passes = len(column), min(size, len(column)), []
    device = column.device if generator is None else generator.device
    for _ in range(-(-steps * size // rows)):
        order = torch.randperm(-(-rows // run), generator=generator, device=device)
        if run > 1:  # Each pass cuts its runs at other places.
            order = (order[:, None] * run + torch.arange(run, device=device)).flatten()
            shift = torch.randint(run, (), generator=generator, device=device)
            order = (order[order < rows] + shift) % rows
        passes.append(order)
    return torch.cat(passes)[: steps * size].view(steps, size).to(column.device)


def in_turn(size: int, *columns: Obs) -> Iterator[tuple[Obs, ...]]:
    """Consecutive minibatches of columns that are shuffled already. The last is a tensor."""
    for first in range(0, len(columns[-1]), size):
        part = itemgetter(slice(first, first + size))
        yield tuple(each(part, column) for column in columns)
