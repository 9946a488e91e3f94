"""λ-returns, and the order of rows that they need."""

import math
import warnings

import torch
from torch import Tensor

from fdiv_torch._math.checks import readable
from fdiv_torch._math.trees import leaves, parts
from fdiv_torch.transitions import Transitions

_ROUNDING = 0.05  # The share of its own step by which a next_obs may miss the obs that follows.
_LOOSE_ENDS = 0.1  # The share of rows that may lead nowhere, as time limits without a flag do.
_PROBED_ROWS = 128  # That tell the number of copies in a flattened buffer.


def lambda_returns(batch: Transitions, bootstrap: Tensor, gamma: float, lam: float) -> Tensor:
    """G = r + γ·((1 - λ)·v(s') + λ·G'), given `bootstrap` = γ·(1 - terminated)·v(s').

    Where a trajectory is cut, the return bootstraps from v(s') alone.
    """
    if lam * gamma == 0:
        return batch.reward.to(bootstrap) + bootstrap
    linked, stride = _trajectories(batch)
    trace = lam * linked.to(bootstrap)
    returns, carry = batch.reward.to(bootstrap) + (1 - trace) * bootstrap, gamma * trace
    # G = returns + carry·G', by doubling the reach: log N tensor steps in place of N scalar ones.
    ahead = (torch.arange(len(batch), device=carry.device) + stride).clamp(max=len(batch) - 1)
    for _ in range(((len(batch) - 1) // batch.stride).bit_length()):
        if readable(carry) and carry.max() <= torch.finfo(carry.dtype).eps ** 2:
            break
        returns = returns.addcmul(carry, returns.index_select(0, ahead))
        carry, ahead = carry * carry.index_select(0, ahead), ahead.index_select(0, ahead)
    return returns


def leads_on(batch: Transitions, stride: int) -> Tensor:
    """(N,) whether each row's trajectory goes on `stride` rows below. It takes little memory."""
    linked, successors = _going(batch), leaves(batch.next_obs)
    linked[-stride:].fill_(False)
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


def _trajectories(batch: Transitions) -> tuple[Tensor, Tensor | int]:
    """(N,) whether each row leads on to another, and how far below that one is."""
    going, place = _going(batch), torch.arange(len(batch), device=batch.reward.device)

    def in_order(linked: Tensor, stride: Tensor | int) -> Tensor:
        possible = (going & (place + stride < len(batch))).sum()
        return possible - linked.sum() <= (_LOOSE_ENDS * possible).clamp(min=1)

    stride: Tensor | int = batch.stride
    ordered = in_order(linked := leads_on(batch, batch.stride), stride)
    if readable(ordered) and ordered:
        return linked, stride
    if batch.stride == 1 and (copies := _likeliest_copies(batch, going)) is not None:
        below = (place + copies).clamp(max=len(batch) - 1)
        other = going & (place + copies < len(batch)) & _rows_follow(batch, place, below)
        better = ~ordered & in_order(other, copies) & other.any()
        linked, stride, ordered = other.where(better, linked), copies.where(better, 1), better
    if readable(ordered) and not ordered:
        warnings.warn(
            "td_lambda needs rows in time order, but many a next_obs is not the obs of the row "
            "that follows, and returns are cut there. Use Transitions.from_rollout for (steps, "
            "copies) buffers, call with_targets before shuffling, and flag time limits",
            stacklevel=2,
        )
    return linked, stride


def _likeliest_copies(batch: Transitions, going: Tensor) -> Tensor | None:
    """A (T, E) buffer that was flattened by hand goes on E rows below, and E divides N."""
    rows = len(batch)
    small = [size for size in range(2, math.isqrt(rows) + 1) if rows % size == 0]
    if not small:
        return None
    place = torch.arange(rows, device=going.device)
    sizes = torch.stack([place[size] for size in sorted({*small, *(rows // x for x in small)})])
    some = place[: rows // 2 : -(-rows // (2 * _PROBED_ROWS))].expand(len(sizes), -1)
    follows = _rows_follow(batch, some.flatten(), (some + sizes[:, None]).flatten())
    counts = (follows.view_as(some) & going[some]).sum(1)
    return sizes.gather(0, counts.argmax(0, keepdim=True))[0]


def _rows_follow(batch: Transitions, rows: Tensor, below: Tensor) -> Tensor:
    obs, next_obs = leaves(batch.obs), leaves(batch.next_obs)
    each = [_follows(x[rows], next_obs[path][rows], x[below]) for path, x in obs.items()]
    return torch.stack(each).all(0)


def _follows(obs: Tensor, after: Tensor, below: Tensor) -> Tensor:
    """(N,) whether the row `below` starts where the step from `obs` to `after` ended."""
    obs, after, below = (x.detach().reshape(len(x), -1) for x in (obs, after, below))
    if not obs.is_floating_point():
        return (after == below).all(1)
    return (after - below).abs().sum(1) <= _ROUNDING * (after - obs).abs().sum(1)
