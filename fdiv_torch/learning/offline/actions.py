"""Logged actions as numbers that a network can take or fit, whatever their units."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import indices
from fdiv_torch.models import NetworkPolicy, TablePolicy

_MOST_COMBINATIONS = 256


class LoggedActions:
    """What the `action` column says of the options and the units of `policy`.

    Attributes:
        allowed: (sum of choices,) true for the options that the log has.
        mean, std: (reals,) of the real actions.
        listed: the (count, choices) distinct actions. There are none if they are real, or if they
            are too many combinations.
        width: the number of `features`.
    """

    def __init__(self, policy: NetworkPolicy | TablePolicy, action: Tensor) -> None:
        if isinstance(policy, TablePolicy):
            self.choices, self.reals = tuple(policy.probs.shape[1:]), 0
        else:
            self.choices, self.reals = policy.choices, policy.reals
        count = len(self.choices)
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
        self.listed = self._columns[:0].long() if self.reals else _distinct(self._columns.long())[0]
        if count > 1 and len(self.listed) > _MOST_COMBINATIONS:
            self.listed = self.listed[:0]
        self.count, reals = len(self.listed), self._columns[:, count:].double()
        self.mean = reals.mean(0).float()
        std = (reals - reals.mean(0)).square().mean(0).sqrt().float()
        self.std = std.where(std > 0, 1e-3)
        ends = reals.aminmax(dim=0) if self.reals else (self.mean, self.mean)
        self._low, self._high = ((end.float() - self.mean) / self.std for end in ends)

    def place_of(self, action: Tensor) -> Tensor:
        """(N,) each action's place among the `listed`, or -1."""
        count, columns = self.count, action.reshape(len(action), -1).to(self.listed)
        ids, inverse = _distinct(torch.cat([self.listed, columns]))
        place = inverse.new_full((len(ids),), -1)
        place[inverse[:count]] = torch.arange(count, device=place.device)
        return place[inverse[count:]]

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


def _distinct(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Of (N, k) integers, with the inverse. It is far faster than `unique(dim=0)`."""
    inverse = columns.new_zeros(len(columns))
    for column in columns.T:
        ids, inverse = (inverse * (column.max() + 2) + column + 1).unique(return_inverse=True)
    return columns.new_empty(len(ids), columns.shape[1]).index_put_((inverse,), columns), inverse
