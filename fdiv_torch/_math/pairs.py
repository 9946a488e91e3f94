"""Expectations over a batch, and averages within its state-action pairs."""

import torch
from torch import Tensor

from fdiv_torch._math.checks import widest


class Pairs:
    """How N rows form P pairs.

    Attributes:
        index: (N,) each row's pair, or None if every row is its own.
        mass: (P,) each pair's probability, or None if all are equal. In padding alone, all are 0.
        share: (N,) each row's probability within its pair.
    """

    def __init__(self, group: Tensor | None, weight: Tensor | None) -> None:
        self.index: Tensor | None = None
        self.mass: Tensor | None = None
        self.share: Tensor | float = 1.0
        if weight is None:
            if group is None:
                return
            weight = torch.ones_like(group)
        # Counts stay exact in float64, whatever precision the loss later asks for.
        weight = widest(weight)
        self.mass = weight = weight / weight.sum().clamp(min=torch.finfo(weight.dtype).tiny)
        if group is not None:
            ids, self.index, counts = group.unique(return_inverse=True, return_counts=True)
            self.mass = weight.new_zeros(len(ids)).index_add(0, self.index, weight)
            total = self.mass[self.index]
            even = counts.to(weight).reciprocal()[self.index]
            self.share = torch.where(total > 0, weight / total.masked_fill(total == 0, 1), even)

    def average(self, rows: Tensor) -> Tensor:
        """(N, ...) to (P, ...): the mean within each pair."""
        if self.index is None:
            return rows
        assert self.mass is not None and isinstance(self.share, Tensor)
        share = self.share.to(rows.dtype).view(-1, *[1] * (rows.ndim - 1))
        return rows.new_zeros(len(self.mass), *rows.shape[1:]).index_add(
            0, self.index, rows * share
        )

    def expect(self, pairs: Tensor) -> Tensor:
        """(P,) to a scalar: the mean under the batch's distribution."""
        return expect(pairs, self.mass)

    def to_rows(self, pairs: Tensor) -> Tensor:
        """(P,) to (N,): each row gets its pair's entry."""
        return pairs if self.index is None else pairs[self.index]


def expect(values: Tensor, mass: Tensor | None) -> Tensor:
    """The mean of (P,) values, under a `mass` if there is one."""
    return values.mean() if mass is None else (mass.to(values.dtype) * values).sum()


def counted(values: Tensor, mass: Tensor | None) -> Tensor:
    """With 0 where there is no mass, so that padding cannot overflow or set a scale."""
    return values if mass is None else values.masked_fill(mass == 0, 0)
