"""What followed each row of a log, some steps on."""

from typing import NamedTuple

import torch
from torch import Tensor

from fdiv_torch._math.returns import leads_on
from fdiv_torch._math.trees import Obs, take
from fdiv_torch.transitions import Transitions

_N_STEPS = 20  # Steps.


class NStep(NamedTuple):
    """A return of several steps is `reward` + `discount`·v(`obs`)."""

    reward: Tensor
    discount: Tensor
    obs: Obs


class NStepReturns:
    """Follows rows until their episode ends, or the next row is not the next step."""

    def __init__(self, log: Transitions, gamma: float) -> None:
        self._log, self._gamma, self._linked = log, gamma, leads_on(log, log.stride)

    def __call__(self, rows: Tensor) -> NStep:
        log, gamma, last = self._log, self._gamma, rows.to(self._linked.device)
        reward = log.reward[last].float()
        discount = torch.full_like(reward, gamma)
        for _ in range(_N_STEPS - 1):
            going = self._linked[last]
            last = last.add(going, alpha=log.stride)
            reward += going * discount * log.reward[last]
            discount = torch.where(going, discount * gamma, discount)
        if log.terminated is not None:
            discount = discount.masked_fill(log.terminated[last], 0)
        return NStep(reward, discount, take(log.next_obs, last))
