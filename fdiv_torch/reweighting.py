"""The exact policy update (5), for known action values."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fdiv_torch._math.checks import finite, positive, working_dtype
from fdiv_torch._math.roots import find_root
from fdiv_torch.divergences import FDivergence, clamped_weight, lower_edge, sensitivity, slope_at

_LOG_ETA_RANGE = 36.0  # How far from the values' spread the search for η goes, in e-folds.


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

    The result is differentiable, once, in `values`, `prior` and `eta`.
    """
    if (eta is None) == (bound is None):
        raise ValueError("give exactly one of eta and bound")
    values, prior = _checked(torch.as_tensor(values), torch.as_tensor(prior))
    if bound is not None:
        eta = _eta_at_bound(values, prior, div, positive("bound", bound))
    else:
        eta = _checked_eta(torch.as_tensor(eta, dtype=values.dtype, device=values.device), values)
    policy, baseline = _Reweight.apply(values, prior, eta, div)
    return Step(policy, baseline.squeeze(-1), eta.squeeze(-1))


def _checked(values: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcast the two, and give excluded actions the row's best value so they do no harm."""
    mismatch = ValueError(
        f"values {tuple(values.shape)} and prior {tuple(prior.shape)} need the same non-empty "
        "last axis, and batch axes that broadcast"
    )
    if values.ndim == 0 or values.shape[-1:] != prior.shape[-1:] or values.shape[-1] == 0:
        raise mismatch
    dtype = working_dtype(values, prior)
    tolerance = 1e-3 if prior.element_size() > 2 else 2e-2
    prior = prior.to(dtype)
    total = prior.sum(-1, keepdim=True)
    if (prior < 0).any() or not ((total - 1).abs() <= tolerance).all():
        raise ValueError("prior must be non-negative and sum to 1 over its last axis")
    excluded = prior == 0
    try:
        values, prior = torch.broadcast_tensors(values.to(dtype), prior / total)
    except RuntimeError:
        raise mismatch from None
    if excluded.any():
        best = values.detach().masked_fill(excluded, -math.inf).amax(-1, keepdim=True)
        values = torch.where(excluded, best, values)
    finite("values, wherever prior is above 0,", values)
    return values, prior


def _checked_eta(eta: Tensor, values: Tensor) -> Tensor:
    if not ((eta > 0) & eta.isfinite()).all():
        raise ValueError(f"eta must be positive and finite, got {eta.tolist()}")
    try:
        return eta.expand(values.shape[:-1]).unsqueeze(-1)
    except RuntimeError:
        rows = tuple(values.shape[:-1])
        raise ValueError(f"eta must be a number or {rows}, got {tuple(eta.shape)}") from None


def _solve(gap: Tensor, prior: Tensor, div: FDivergence) -> tuple[Tensor, Tensor]:
    """For gap = (values - max)/η, find the weights and the best action's y."""
    floor, neutral = lower_edge(div), slope_at(div, 1.0)
    info = torch.finfo(gap.dtype)
    scratch = gap.sign()  # Reused throughout: a new tensor costs more than the arithmetic on it.
    best_mass = scratch.add_(1).mul_(prior).sum(-1, keepdim=True)
    heaviest = best_mass.clamp(min=info.tiny).reciprocal()

    def mean(x: Tensor) -> Tensor:
        return torch.mul(prior, x, out=scratch).sum(-1, keepdim=True)

    @lru_cache(maxsize=1)  # The root is, as a rule, the last point tried.
    def at(top: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The weights and their slopes, and the mean of each."""
        weight = clamped_weight(div, torch.add(gap, top, out=scratch), floor)
        weight.nan_to_num_(info.max).clamp_(min=0).clamp_(max=2 * heaviest)
        slope = sensitivity(div, weight)
        return weight, slope, mean(weight), mean(slope)

    def surplus(top: Tensor) -> tuple[Tensor, Tensor]:
        # Newton's method on f'(mass) is exact in one step for KL, and nearly so for its kin.
        _, _, mass, rise = at(top)
        return (div.f_prime(mass) - neutral).clamp(-info.max, info.max), rise * div.f_second(mass)

    # The best action's weight lies in [1, heaviest], and the worst action's is at most 1.
    low = torch.full_like(best_mass, neutral)
    high = torch.fmin(div.f_prime(heaviest), neutral - gap.amin(-1, keepdim=True))
    high = high.clamp(neutral, info.max / 4)
    # The root may be the end itself, and a Newton step that rounds past the end would be refused.
    high = high + 8 * info.eps * (high.abs() + 1)
    by_pearson = neutral - mean(gap)
    start = torch.where(by_pearson < high, by_pearson, low)
    top = find_root(surplus, start, low, high, tol=16 * info.eps)
    weight, slope, mass, rise = at(top)
    # At extreme α one float's step in y can move a weight by a third. One last Newton step, taken
    # in the weights, hands the missing mass to the actions that are that sensitive.
    weight.addcmul_(slope, (1 - mass) / rise.clamp(min=info.tiny)).clamp_(min=0)
    return weight.div_(mean(weight)), top


class _Reweight(torch.autograd.Function):
    """(5), differentiated implicitly through the condition that the policy sums to 1."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, prior: Tensor, eta: Tensor, div: FDivergence
    ) -> tuple[Tensor, Tensor]:
        best = values.amax(-1, keepdim=True)
        gap = (values - best).div_(eta).clamp_(min=-torch.finfo(values.dtype).max / 4)
        weight, top = _solve(gap, prior, div)
        ctx.div = div
        ctx.save_for_backward(weight, prior, gap, top, eta)
        return prior * weight, best - eta * top

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_policy: Tensor, d_baseline: Tensor) -> tuple[Tensor | None, ...]:
        weight, prior, gap, top, eta = ctx.saved_tensors
        slope = sensitivity(ctx.div, weight).mul_(prior)
        total = slope.sum(-1, keepdim=True)
        share = slope / total
        centred = _centred(d_policy, share)
        d_values = slope.mul_(centred).div_(eta).addcmul_(share, d_baseline)
        d_prior = d_eta = None
        if ctx.needs_input_grad[1]:
            d_prior = (prior > 0) * weight * (centred + d_baseline * eta / total)
        if ctx.needs_input_grad[2]:
            d_eta = -_dot(d_values, gap) - d_baseline * top
        return d_values, d_prior, d_eta, None


def _eta_at_bound(values: Tensor, prior: Tensor, div: FDivergence, bound: float) -> Tensor:
    """The η (..., 1) at which the update moves each row by `bound`."""
    with torch.no_grad():
        below_best = values - values.amax(-1, keepdim=True)
        spread = -below_best.amin(-1, keepdim=True)
        flat = spread == 0
        spread = spread.masked_fill(flat, 1)
        unit_gap = below_best / spread

        @torch.no_grad()
        def measure(log_eta: Tensor) -> tuple[Tensor, Tensor]:
            """D_f, and how fast it falls with log η."""
            gap = unit_gap / log_eta.exp()
            weight, _ = _solve(gap, prior, div)
            slope = prior * sensitivity(div, weight)
            centred = _centred(gap, slope / slope.sum(-1, keepdim=True))
            moved = div(prior * weight, prior).clamp(min=0).unsqueeze(-1)
            return moved, _dot(slope * centred, centred)

        def shortfall(log_eta: Tensor) -> tuple[Tensor, Tensor]:
            moved, rate = measure(log_eta)
            return (bound / moved).log().masked_fill(flat | greedy, 0), rate / moved

        limit = torch.full_like(spread, _LOG_ETA_RANGE)
        greedy = measure(-limit)[0] <= bound
        start = torch.where(greedy & ~flat, -limit, 0)
        info = torch.finfo(values.dtype)
        log_eta = find_root(shortfall, start, -limit, limit, tol=info.eps**0.75)
        eta = (spread * log_eta.exp()).clamp(min=info.tiny)
    if not (torch.is_grad_enabled() and (values.requires_grad or prior.requires_grad)):
        return eta
    # η follows the inputs so as to hold D_f still: d log η = dD_f / rate.
    rate = measure(log_eta)[1].masked_fill(flat | greedy, math.inf)
    moved = div(_Reweight.apply(values, prior, eta, div)[0], prior).unsqueeze(-1)
    return eta * (1 + (moved - moved.detach()) / rate.clamp(min=info.eps))


def _centred(x: Tensor, share: Tensor) -> Tensor:
    """x less its mean under `share`, accurate even when one share rounds to 1."""
    x = x - x.gather(-1, share.max(-1, keepdim=True).indices)
    return x.sub_(_dot(share, x))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
