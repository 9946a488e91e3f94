"""The exact policy update (5), for known action values."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fdiv_torch._math.checks import finite, positive, readable, working_dtype
from fdiv_torch._math.step import Solution, centred, dot, solve_at_bound, solve_at_eta
from fdiv_torch.divergences import FDivergence, generator, growth


class Step(NamedTuple):
    """The new `policy` (..., K), with the `baseline` λ (...) and the `eta` (...) that give it."""

    policy: Tensor
    baseline: Tensor
    eta: Tensor


def reweight(
    values: Tensor,
    prior: Tensor,
    div: FDivergence,
    eta: float | Tensor | None = None,
    *,
    bound: float | None = None,
) -> Step:
    """Maximise Σ π·values - η·D_f(π ‖ prior) over the last axis: π = prior·f*'((values - λ)/η).

    Args:
        values: (..., K) action values. They are ignored wherever the prior is 0.
        prior: (..., K) the old policy. Its batch axes broadcast with those of `values`.
        div: the divergence.
        eta: the temperature: a number, or a tensor with one for each row.
        bound: in place of `eta`, the D_f that each row is to move by. A row whose greedy policy
            is nearer than that gets the greedy policy.

    The result is differentiable, once, in `values`, `prior` and `eta`. Bad values raise an error
    on a CPU, and make their row NaN where finding them would mean a wait.
    """
    if (eta is None) == (bound is None):
        raise ValueError("give exactly one of eta and bound")
    values, prior, valid = _checked(torch.as_tensor(values), torch.as_tensor(prior))
    best = values.detach().amax(-1, keepdim=True)
    gap, old = best - values.detach(), prior.detach()
    if bound is not None:
        given, solution = None, solve_at_bound(gap, old, div, positive("bound", bound))
        gap = _in_units(gap, solution.eta)
    else:
        given = _checked_eta(eta, best)
        valid = valid & (given > 0) & (given < math.inf)
        gap = _in_units(gap, given.detach())
        solution = Solution(*solve_at_eta(gap, old, div), given.detach(), ~valid)
    if not readable(values):
        policy, eta = (x.where(valid, math.nan) for x in (solution.policy, solution.eta))
        solution = solution._replace(policy=policy, eta=eta)
    policy, baseline, found = _Implicit.apply(values, prior, given, best, gap, *solution, div)
    return Step(policy, baseline.squeeze(-1), found.squeeze(-1))


def _checked(values: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two broadcast, and which rows are valid. Excluded actions get the row's best value."""
    pairs = zip(values.shape[::-1], prior.shape[::-1], strict=False)
    fits = all(a == b or 1 in (a, b) for a, b in pairs)
    if values.ndim == 0 or values.shape[-1:] != prior.shape[-1:] or not (values.shape[-1] and fits):
        raise ValueError(
            f"values {tuple(values.shape)} and prior {tuple(prior.shape)} need the same non-empty "
            "last axis, and batch axes that broadcast"
        )
    dtype = working_dtype(values, prior)
    tolerance, tiny = 1e-3 if prior.element_size() > 2 else 2e-2, torch.finfo(dtype).tiny
    values, prior, can_read = values.to(dtype), prior.to(dtype), readable(values)
    total, least = prior.sum(-1, keepdim=True), prior.detach().amin(-1, keepdim=True)
    valid = (least >= 0) & ((total - 1).abs() <= tolerance)
    if can_read and not valid.all():
        raise ValueError("prior must be non-negative and sum to 1 over its last axis")
    prior = prior / total
    if not can_read or (least < tiny).any():
        allowed = prior > 0
        best = values.detach().where(allowed, -math.inf).amax(-1, keepdim=True)
        values, prior = values.where(allowed, best), prior.clamp(min=tiny) * allowed
    if can_read:
        finite("values, wherever prior is above 0,", values)
    else:
        valid = valid & values.isfinite().all(-1, keepdim=True)
    values, prior = torch.broadcast_tensors(values, prior)
    return values, prior, valid


def _checked_eta(eta: Any, like: Tensor) -> Tensor:
    """Shaped as `like`, which is (..., 1)."""
    if isinstance(eta, int | float):
        return torch.ones_like(like) * positive("eta", eta)
    eta, rows = torch.as_tensor(eta, dtype=like.dtype), like.shape[:-1]
    if readable(eta) and not ((eta > 0) & eta.isfinite()).all():
        raise ValueError(f"eta must be positive and finite, got {eta.tolist()}")
    pairs = zip(eta.shape[::-1], rows[::-1], strict=False)
    if eta.ndim > len(rows) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(f"eta must be a number or {tuple(rows)}, got {tuple(eta.shape)}")
    return torch.ones_like(like) * (eta.to(like.device).unsqueeze(-1) if eta.ndim else eta)


def _in_units(gap: Tensor, eta: Tensor) -> Tensor:
    return (gap.div_(eta) if readable(gap) else gap / eta).clamp_max_(
        torch.finfo(gap.dtype).max / 4
    )


class _Implicit(torch.autograd.Function):
    """A solved step, differentiated through the condition that the policy sums to 1.

    Where no η is `given`, a second condition holds the divergence at its bound.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        values: Tensor,
        prior: Tensor,
        given: Tensor | None,
        best: Tensor,
        gap: Tensor,
        policy: Tensor,
        weight: Tensor,
        top: Tensor,
        eta: Tensor,
        slack: Tensor,
        div: FDivergence,
    ) -> tuple[Tensor, Tensor, Tensor]:
        return policy.detach(), best - eta * top, eta.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, prior, given, _, gap, _, weight, top, eta, slack, ctx.div = inputs
        ctx.bounded = given is None
        ctx.save_for_backward(prior, gap, weight, top, eta, slack)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_policy: Tensor, d_baseline: Tensor, d_eta: Tensor) -> tuple[Any, ...]:
        prior, gap, weight, top, eta, slack = ctx.saved_tensors
        share = growth(ctx.div, weight).mul_(prior).mul_(weight)
        share.div_(total := share.sum(-1, keepdim=True))
        pull, d_prior = centred(d_policy, share), None
        if ctx.needs_input_grad[1]:
            d_prior = weight * (pull + d_baseline * eta / total)
        d_values = pull.mul_(total / eta).add_(d_baseline).mul_(share)
        if ctx.bounded or ctx.needs_input_grad[2]:
            d_eta = d_eta + dot(d_values, gap) - d_baseline * top
        if ctx.bounded:  # η follows the inputs: d log η = dD_f/rate, with D_f at a fixed η.
            y = centred(-gap, share)
            rate = dot(share * y, y).clamp(min=torch.finfo(y.dtype).tiny)
            d_moved = (d_eta / rate).masked_fill(slack, 0)
            d_values = d_values + d_moved * (share * y)
            if d_prior is not None:
                moved = generator(ctx.div, weight) - weight * (top - dot(share, gap))
                d_prior = d_prior + (d_moved * eta / total * moved).where((prior > 0) & ~slack, 0)
        return d_values, d_prior, None if ctx.bounded else d_eta, *[None] * 8
