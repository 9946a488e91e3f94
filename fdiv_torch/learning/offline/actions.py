"""Logged actions as numbers that a network can take or fit, whatever their units."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import indices
from fdiv_torch.models import NetworkPolicy


class LoggedActions:
    """What the `action` column says of the options and the units of `policy`.

    Attributes:
        allowed: (sum of choices,) true for the options that the log has.
        mean, std: (reals,) of the real actions.
        width: the number of `features`.
    """

    def __init__(self, policy: NetworkPolicy, action: Tensor) -> None:
        self.choices, count = policy.choices, len(policy.choices)
        self.reals = 0 if policy.log_std is None else len(policy.log_std)
        self.width, self._columns = sum(self.choices) + self.reals, action.reshape(len(action), -1)
        if self._columns.shape[1] != count + self.reals:
            numbers = count + self.reals
            raise ValueError(
                f"action {tuple(action.shape)} does not fit a policy of {numbers} numbers"
            )
        taken = [
            indices("action", self._columns[:, place], options).bincount(minlength=options) > 0
            for place, options in enumerate(self.choices)
        ]
        self.allowed = torch.cat([action.new_zeros(0, dtype=torch.bool), *taken])
        reals = self._columns[:, count:].double()
        self.mean = reals.mean(0).float()
        std = (reals - reals.mean(0)).square().mean(0).sqrt().float()
        self.std = std.where(std > 0, 1e-3)
        ends = reals.aminmax(dim=0) if self.reals else (self.mean, self.mean)
        self._low, self._high = ((end.float() - self.mean) / self.std for end in ends)

    def combinations(self) -> tuple[Tensor, Tensor]:
        """The (K, choices) distinct discrete actions, and (N,) which of them each row took."""
        return distinct_rows(self._columns.long())

    def features(self, action: Tensor) -> Tensor:
        """(N, width): choices one-hot, then reals in deviations from their mean."""
        columns = self.standard(action)
        hot = [nn.functional.one_hot(columns[:, i].long(), n) for i, n in enumerate(self.choices)]
        return torch.cat([*hot, columns[:, len(hot) :]], 1)

    def standard(self, action: Tensor) -> Tensor:
        """(N, choices + reals): actions with their reals in deviations from their mean."""
        choices, reals = (
            action.reshape(len(action), -1).float().split([len(self.choices), self.reals], 1)
        )
        return torch.cat([choices, (reals - self.mean) / self.std], 1)

    def nearest(self, features: Tensor) -> Tensor:
        """For any (..., width) numbers, the `features` of an action that the log could have."""
        *scores, reals = features.split([*self.choices, self.reals], -1)
        hot = [
            nn.functional.one_hot(score.masked_fill(~allowed, -torch.inf).argmax(-1), len(allowed))
            for score, allowed in zip(scores, self.allowed.split([*self.choices]), strict=False)
        ]
        return torch.cat([*hot, reals.clamp(self._low, self._high)], -1)


def distinct_rows(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Of (N, k) integers, with the inverse. It is far faster than `unique(dim=0)`."""
    inverse = columns.new_zeros(len(columns))
    for column in columns.T:
        ids, inverse = (inverse * (column.max() + 2) + column + 1).unique(return_inverse=True)
    return columns.new_empty(len(ids), columns.shape[1]).index_put_((inverse,), columns), inverse
