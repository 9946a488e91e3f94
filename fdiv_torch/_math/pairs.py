"""Expectations over a batch, and averages within its state-action pairs."""

import torch
from torch import Tensor


class Pairs:
    """How N rows form P pairs.

    Attributes:
        index: (N,) each row's pair, or None if every row is its own.
        mass: (P,) each pair's probability, or None if all are equal.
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
        weight = weight.to(torch.float32 if weight.is_mps else torch.float64)
        self.mass = weight = weight / weight.sum()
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
        return pairs.mean() if self.mass is None else (self.mass.to(pairs.dtype) * pairs).sum()

    def counted(self, pairs: Tensor) -> Tensor:
        """(P,) with 0 for the pairs of no mass, so that padding cannot overflow or set a scale."""
        return pairs if self.mass is None else pairs.masked_fill(self.mass == 0, 0)

    def to_rows(self, pairs: Tensor) -> Tensor:
        """(P,) to (N,): each row gets its pair's entry."""
        return pairs if self.index is None else pairs[self.index]
