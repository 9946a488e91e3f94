"""λ-returns, and the order of rows that they need."""

import math
import warnings

import torch
from torch import Tensor

from fdiv_torch._math.trees import leaves, parts
from fdiv_torch.transitions import Transitions

_ROUNDING = 0.05  # The share of its own step by which a next_obs may miss the obs that follows.
_LOOSE_ENDS = 0.1  # The share of rows that may lead nowhere, as time limits without a flag do.


def lambda_returns(batch: Transitions, bootstrap: Tensor, gamma: float, lam: float) -> Tensor:
    """G = r + γ·((1 - λ)·v(s') + λ·G'), given `bootstrap` = γ·(1 - terminated)·v(s').

    Where a trajectory is cut, the return bootstraps from v(s') alone.
    """
    if lam * gamma == 0:
        return batch.reward.to(bootstrap) + bootstrap
    linked, reach = _trajectories(batch)
    trace = lam * linked.to(bootstrap)
    returns, carry = batch.reward.to(bootstrap) + (1 - trace) * bootstrap, gamma * trace
    # G = returns + carry·G', by doubling the reach: log N tensor steps in place of N scalar ones.
    while reach < len(returns) and carry.max() > torch.finfo(carry.dtype).eps ** 2:
        returns = returns.addcmul(carry, returns.roll(-reach))
        carry = carry * carry.roll(-reach)
        reach *= 2
    return returns


def leads_on(batch: Transitions, stride: int) -> Tensor:
    """(N,) whether each row's trajectory goes on `stride` rows below. It takes little memory."""
    linked, successors = _going(batch), leaves(batch.next_obs)
    linked[-stride:] = False
    for path, obs in leaves(batch.obs).items():
        obs, after, below = obs[:-stride], successors[path][:-stride], obs[stride:]
        for span in parts(below):
            linked[:-stride][span] &= _follows(obs[span], after[span], below[span])
    return linked


def _going(batch: Transitions) -> Tensor:
    going = torch.ones(len(batch), dtype=torch.bool, device=batch.reward.device)
    for flag in (batch.terminated, batch.truncated):
        going = going if flag is None else going & ~flag
    return going


def _trajectories(batch: Transitions) -> tuple[Tensor, int]:
    """(N,) whether each row leads on to another, and how far below that one is."""
    rows, going = len(batch), _going(batch)

    def links(stride: int) -> tuple[Tensor, int, int]:
        """The links, how many rows lack one for no stated reason, and how many might have one."""
        linked, possible = leads_on(batch, stride), int(going[:-stride].sum())
        return linked, possible - int(linked.sum()), possible

    linked, loose, possible = links(batch.stride)
    if loose <= max(_LOOSE_ENDS * possible, 1):
        return linked, batch.stride
    # A (T, E) buffer that was flattened by hand goes on E rows below, and E divides N.
    divisors = [size for size in range(2, math.isqrt(rows) + 1) if rows % size == 0]
    for stride in sorted({*divisors, *(rows // size for size in divisors)} - {batch.stride}):
        other, missing, count = links(stride)
        if missing < min(_LOOSE_ENDS * count, loose):
            return other, stride
    warnings.warn(
        "td_lambda needs rows in time order, but many a next_obs is not the obs of the row that "
        "follows, and returns are cut there. Use Transitions.from_rollout for (steps, copies) "
        "buffers, call with_targets before shuffling, and flag time limits as truncated",
        stacklevel=2,
    )
    return linked, batch.stride


def _follows(obs: Tensor, after: Tensor, below: Tensor) -> Tensor:
    """(N,) whether the row `below` starts where the step from `obs` to `after` ended."""
    obs, after, below = (x.detach().reshape(len(x), -1) for x in (obs, after, below))
    if not obs.is_floating_point():
        return (after == below).all(1)
    return (after - below).abs().sum(1) <= _ROUNDING * (after - obs).abs().sum(1)
