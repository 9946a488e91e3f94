"""An exploration bonus, for as long as the rewards have told no two actions apart."""

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs, leaves

_BONUS = 0.03  # Its standard deviation, as a share of the constant reward.


def with_novelty_bonus(reward: Tensor, next_obs: Obs) -> Tensor:
    """(N,) rewards, raised where the normalised `next_obs` is far from the mean of the N.

    Without it Q is flat, the policy is uniform, and such play seldom gets anywhere. Pictures do
    not count.
    """
    square = torch.zeros_like(reward)
    for leaf in leaves(next_obs).values():
        if leaf.is_floating_point():
            square += (leaf - leaf.mean(0)).square().reshape(len(reward), -1).sum(1)
    std, mean = torch.std_mean(square.sqrt())
    scale = _BONUS * (float(reward.abs().max()) or 1)
    return reward + scale * (square.sqrt() - mean) / std.clamp(min=1e-3)
