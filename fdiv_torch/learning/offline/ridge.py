"""Cross-fitted ridge regression of an outcome on the observation, for each action."""

import torch
from torch import Tensor

from fdiv_torch.learning.offline.rows import FOLDS, Rows

_PENALTIES = 10.0 ** torch.arange(-2, 7.1, 0.5, dtype=torch.float64)  # In rows.
_MOST_CELLS = 10**7  # Options times inputs squared. Past it there are only means.


class Ridge:
    """Each action's mean, then slopes that all share, then each action's own.

    Each part fits what the others leave, under the penalty that does best on held-out rows.

    Attributes:
        means: (FOLDS, 1, K) the actions' means, alone.
        slopes: (FOLDS, inputs + 1, K) the whole fit. The last input is 1.
    """

    def __init__(self, rows: Rows, taken: Tensor, options: int, outcome: Tensor) -> None:
        first = rows.inputs(taken.new_zeros(1))
        flat = isinstance(first, Tensor) and first.ndim == 2
        self._inputs = first.shape[1] if flat and options * first.numel() ** 2 < _MOST_CELLS else 0
        width, cell = self._inputs + 1, rows.fold * options + taken
        gram = rows.reward.new_zeros(FOLDS * options, width, width)
        cross = rows.reward.new_zeros(FOLDS * options, width, 1)
        order = cell.argsort()
        for place, own in enumerate(order.split(cell.bincount().tolist())):
            for part in own.split(rows.part_size()) if len(own) else ():
                x = self._design(rows.inputs(part), len(part), rows.device).double()
                weighted = x.T * rows.weight[part]
                gram[place] += weighted @ x
                cross[place] += weighted @ outcome[part, None].double()
        gram, cross = (x.unflatten(0, (FOLDS, options)) for x in (gram, cross))
        slopes = torch.zeros_like(cross)
        for part in ("means", "shared", "means", "own"):
            # Each fold's rows leave this to fit, under the slopes of each fold's model.
            held, rest = cross - gram @ slopes, cross.sum(0) - cross - (gram.sum(0) - gram) @ slopes
            if part == "means":
                slopes[:, :, -1:] += _solve(gram[..., -1:, -1:], held[:, :, -1:], rest[:, :, -1:])
            elif part == "shared":
                slopes += _solve(*(x.sum(1, keepdim=True) for x in (gram, held, rest)))
            else:
                slopes += _solve(gram, held, rest)
            if part == "means":
                self.means = slopes[:, :, -1:, 0].mT.float()
        self.slopes = slopes[..., 0].mT.float()

    def __call__(self, inputs: object, count: int) -> tuple[Tensor, Tensor]:
        """Every fold's (FOLDS, N, K) means and whole fit, for `count` observations."""
        whole = self._design(inputs, count, self.slopes.device) @ self.slopes
        return self.means.expand_as(whole), whole

    def _design(self, inputs: object, count: int, device: torch.device) -> Tensor:
        ones = torch.ones(count, 1, device=device, dtype=torch.float32)
        if isinstance(inputs, Tensor) and self._inputs:
            return torch.cat([inputs.float(), ones], 1)
        return ones


def _solve(gram: Tensor, held: Tensor, rest: Tensor) -> Tensor:
    """From each fold's XᵀX and Xᵀy, and the other folds' Xᵀy, to the coefficients."""
    eigenvalues, basis = torch.linalg.eigh(gram.sum(0) - gram)
    penalties = _PENALTIES.to(gram.device)
    tried = basis @ (basis.mT @ rest / (eigenvalues.clamp(min=0)[..., None] + penalties))
    errors = (tried * (gram @ tried - 2 * held)).sum((0, 1, 2))
    return tried[..., errors.argmin(), None]
