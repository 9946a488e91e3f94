"""From the dual to a new policy: exactly for a table, by a fitting loss for a network."""

from typing import Literal

import torch
from torch import Tensor

from fdiv_torch._math.checks import column, finite, indices, readable, working_dtype
from fdiv_torch.transitions import Transitions

_LOWEST_LOG_RATIO = -2.0


def reweight_table(
    policy: Tensor,
    batch: Transitions,
    weights: Tensor,
    unsampled: Literal["baseline", "keep"] = "baseline",
) -> Tensor:
    """The update (12): π'(a|s) ∝ π(a|s)·w(s, a).

    Args:
        policy: (S, A) probabilities.
        batch: its `obs` and `action` index the table.
        weights: (N,) from `DualLoss.weights`. Rows of one pair are averaged.
        unsampled: an action that the batch lacks gets weight 1 ("baseline", as in the paper),
            or holds on to its probability ("keep").

    A state whose sampled actions all have weight 0 stays as it is.
    """
    if unsampled not in ("baseline", "keep"):
        raise ValueError(f"unsampled must be 'baseline' or 'keep', got {unsampled!r}")
    if policy.ndim != 2:
        raise ValueError(f"policy must be (states, actions), got {tuple(policy.shape)}")
    state, action = column("obs", batch.obs, len(batch)), column("action", batch.action, len(batch))
    for name, index, size in (("obs", state, len(policy)), ("action", action, policy.shape[1])):
        if index.is_floating_point() or index.min() < 0 or index.max() >= size:
            raise ValueError(f"{name} must hold integers from 0 to {size - 1}")
    weights = column("weights", weights, len(batch)).to(policy)
    finite("weights", weights)
    if (weights < 0).any():
        raise ValueError("weights must not be negative")
    # Only the visited states are touched, so a large table costs no more than its copy.
    visited, row = state.long().unique(return_inverse=True)
    old, cell = policy[visited], (row, action.long())
    mass = torch.ones_like(weights) if batch.weight is None else batch.weight.to(policy)
    count = torch.zeros_like(old).index_put_(cell, mass, accumulate=True)
    total = torch.zeros_like(old).index_put_(cell, mass * weights, accumulate=True)
    sampled = count > 0
    new = torch.where(sampled, old * total / count, 0)
    moved = new.sum(1, keepdim=True)
    if unsampled == "keep":
        new = new / moved * (old * sampled).sum(1, keepdim=True)
    new = torch.where(sampled & (moved > 0), new, old)
    return policy.index_copy(0, visited, new / new.sum(1, keepdim=True))


def categorical_policy_loss(
    logits: Tensor, old_logits: Tensor, action: Tensor, weights: Tensor, mask: Tensor | None = None
) -> Tensor:
    """-E[(w - 1)·log π(a|s)] + KL(π_old ‖ π), for a softmax policy.

    It has the expected gradient of the weighted likelihood -E[w·log π], with less noise. On a
    finite batch, rows with w < 1 could lower it without end, so they stop counting once their
    action is e² times less likely than it was.

    Args:
        logits: (N, A) of the policy being fitted.
        old_logits: (N, A) of the policy that chose the actions.
        action: (N,) indices.
        weights: (N,) from `DualLoss.weights`.
        mask: (N, A), true or 1 for the legal actions.
    """
    _same_shape("logits", logits, old_logits=old_logits, mask=mask)
    action = column("action", action, len(logits))
    index = indices("action", action, logits.shape[1]) if readable(action) else action.long()
    index = index.unsqueeze(1)
    logits, old_logits = (x.to(working_dtype(logits)) for x in (logits, old_logits))
    if mask is not None:
        illegal = mask == 0
        if readable(illegal) and illegal.gather(1, index).any():
            raise ValueError("action holds an action that mask forbids")
        logits, old_logits = (x.masked_fill(illegal, -torch.inf) for x in (logits, old_logits))
    # The clamp turns 0·(-∞ + ∞) at excluded actions into 0.
    lowest = torch.finfo(logits.dtype).min / 4
    new, old = (x.clamp(min=lowest).log_softmax(1) for x in (logits, old_logits.detach()))
    log_ratio = new - old
    return _fit(log_ratio.gather(1, index).squeeze(1), -(old.exp() * log_ratio).sum(1), weights)


def gaussian_policy_loss(
    mean: Tensor,
    log_std: Tensor,
    old_mean: Tensor,
    old_log_std: Tensor,
    action: Tensor,
    weights: Tensor,
) -> Tensor:
    """`categorical_policy_loss` for a diagonal Gaussian policy.

    `mean`, `old_mean` and `action` (as sampled, before any clipping) are (N, D). The log standard
    deviations are (D,) or (N, D), and `weights` is (N,).
    """
    _same_shape("mean", mean, old_mean=old_mean, action=action)
    for name, value in (("log_std", log_std), ("old_log_std", old_log_std)):
        if value.shape not in (mean.shape, mean.shape[1:], (1, mean.shape[1])):
            raise ValueError(f"{name} {tuple(value.shape)} does not fit mean {tuple(mean.shape)}")
    dtype = working_dtype(mean, log_std, old_mean, old_log_std, action)
    mean, log_std = mean.to(dtype), log_std.to(dtype)
    old_mean, old_log_std, action = (x.detach().to(dtype) for x in (old_mean, old_log_std, action))
    old_variance, half_precision = (2 * old_log_std).exp(), (-2 * log_std).exp() / 2
    widening = log_std - old_log_std
    old_square = (action - old_mean).square() / (2 * old_variance)
    log_ratio = old_square - (action - mean).square() * half_precision - widening
    kl = (old_variance + (mean - old_mean).square()) * half_precision + (widening - 0.5)
    return _fit(log_ratio.sum(1), kl.sum(1), weights)


def _fit(log_ratio: Tensor, kl: Tensor, weights: Tensor) -> Tensor:
    weights = column("weights", weights, len(kl)).detach()
    log_ratio = torch.where(weights < 1, log_ratio.clamp(min=_LOWEST_LOG_RATIO), log_ratio)
    return (kl - (weights - 1) * log_ratio).mean()


def _same_shape(name: str, first: Tensor, **others: Tensor | None) -> None:
    if first.ndim != 2 or len(first) == 0:
        raise ValueError(f"{name} must have two axes and some rows, got {tuple(first.shape)}")
    for other, value in others.items():
        if value is not None and value.shape != first.shape:
            raise ValueError(f"{other} {tuple(value.shape)} must match {name} {tuple(first.shape)}")
