"""λ-returns."""

import torch
from torch import Tensor

from fdiv_torch.transitions import Transitions


def lambda_returns(batch: Transitions, bootstrap: Tensor, gamma: float, lam: float) -> Tensor:
    """G = r + γ·((1 - λ)·v(s') + λ·G'), given `bootstrap` = γ·(1 - terminated)·v(s').

    A row leads on to the row below it only if that one starts at its `next_obs`. Anywhere else
    the trajectory is cut, and the return bootstraps from v(s') alone.
    """
    linked = (batch.next_obs[:-1] == batch.obs[1:]).unsqueeze(-1).flatten(1).all(1)
    linked = torch.cat([linked, linked.new_zeros(1)])
    if batch.terminated is not None:
        linked = linked & ~batch.terminated
    trace = lam * linked.to(bootstrap)
    returns, carry = batch.reward.to(bootstrap) + (1 - trace) * bootstrap, gamma * trace
    # G = returns + carry·G', by doubling the reach: log N tensor steps in place of N scalar ones.
    reach = 1
    while reach < len(returns) and carry.max() > torch.finfo(carry.dtype).eps ** 2:
        returns = returns + carry * returns.roll(-reach)
        carry = carry * carry.roll(-reach)
        reach *= 2
    return returns
