"""Solving the exact step (5), without gradients.

`gap` is (..., K), how far each value lies below the best that the prior allows. It is 0 where the
prior is. What belongs to a row is (..., 1).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fdiv_torch._math.checks import readable
from fdiv_torch._math.roots import find_root
from fdiv_torch.divergences import (
    AlphaDivergence,
    FDivergence,
    clamped_weight,
    curvature,
    expm1_over,
    generator,
    generator_of_log,
    growth,
    lower_edge,
    slope_at,
)

_LOG_ETA_RANGE = 36.0  # How far from the values' spread the search for η goes, in e-folds.
_SMOOTH_PASSES, _KINKED_PASSES = 16, 40  # For α up to 1, and above it, where actions drop out.


class Solution(NamedTuple):
    """`weight` is policy/prior, or f*'(top - gap/eta). A `slack` row falls short of its bound."""

    policy: Tensor
    weight: Tensor
    top: Tensor
    eta: Tensor
    slack: Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Over the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def centred(x: Tensor, share: Tensor) -> Tensor:
    """x less its mean under `share`, accurate even when one share rounds to 1."""
    if not readable(share) or (share.amax(-1) > 0.9).any():
        x = x - x.gather(-1, share.max(-1, keepdim=True).indices)
    weighted = share * x
    mean = weighted.sum(-1, keepdim=True)
    return weighted.copy_(x).sub_(mean)


def solve_at_eta(gap: Tensor, prior: Tensor, div: FDivergence) -> tuple[Tensor, Tensor, Tensor]:
    """For gaps in units of η: the policy, its weights, and the `top` at which it sums to 1."""
    floor, neutral, info = lower_edge(div), slope_at(div, 1.0), torch.finfo(gap.dtype)
    # They are reused throughout: a new tensor costs more than the arithmetic on it.
    policy, slope = gap.sign(), torch.empty_like(gap)
    heaviest = _best_mass(policy, prior).reciprocal()
    latest: list[Tensor] = []  # The last `top` that was tried, which as a rule is the root.

    def weigh(top: Tensor) -> tuple[Tensor, Tensor]:
        """Set the policy before it is normalised, and its slope in `top`. Return their sums."""
        if type(div) is AlphaDivergence and abs(power := div.alpha - 1) >= 0.25:
            slope.copy_(power * top + 1).sub_(gap, alpha=power).relu_()
            policy.copy_(slope).pow_(1 / power)
            if power < 0:  # Weights have a pole.
                policy.clamp_max_(2 * heaviest)
            slope.reciprocal_().clamp_max_(math.sqrt(info.max))
        else:
            policy.copy_(clamped_weight(div, top - gap, floor)).nan_to_num_(info.max)
            slope.copy_(growth(div, policy.relu_().clamp_max_(2 * heaviest)))
        return policy.mul_(prior).sum(-1, keepdim=True), slope.mul_(policy).sum(-1, keepdim=True)

    def surplus(top: Tensor) -> tuple[Tensor, Tensor]:
        # Newton's method on f'(mass) is exact in one step for KL, and nearly so for its kin.
        latest[:] = top, *weigh(top)
        _, mass, rise = latest
        return (div.f_prime(mass) - neutral).clamp(-info.max, info.max), rise * div.f_second(mass)

    # The best action's weight lies in [1, heaviest], and the worst action's is at most 1.
    low = torch.full_like(heaviest, neutral)
    high = torch.fmin(div.f_prime(heaviest), neutral + gap.amax(-1, keepdim=True))
    high = high.clamp(neutral, info.max / 4)
    # The root may be the end itself, and a Newton step that rounds past the end would be refused.
    high = high + 8 * info.eps * (high.abs() + 1)
    by_pearson = neutral + slope.copy_(gap).mul_(prior).sum(-1, keepdim=True)
    start = torch.where(by_pearson < high, by_pearson, low)
    top = find_root(surplus, start, low, high, tol=16 * info.eps)
    # At extreme α one float's step in y can move a weight by a third. One last Newton step, taken
    # in the weights, hands the missing mass to the actions that are that sensitive.
    mass, rise = latest[1:] if top is latest[0] else weigh(top)
    policy.add_(slope.mul_((1 - mass) / rise.clamp(min=info.tiny))).relu_()
    policy.div_(policy.sum(-1, keepdim=True))
    return policy, slope.copy_(policy).div_(prior).nan_to_num_(0), top


def solve_at_bound(gap: Tensor, prior: Tensor, div: FDivergence, bound: float) -> Solution:
    """The step that moves each row by `bound`, or else to its greedy policy."""
    gap = gap.clamp(max=(info := torch.finfo(gap.dtype)).max)
    spread, best = gap.amax(-1, keepdim=True), _best_mass(gap.sign(), prior)
    flat = spread == 0
    spread = spread.masked_fill(flat, 1)
    greedy = (gap == 0) / best
    slack = flat | (div(prior * greedy, prior).unsqueeze(-1) <= bound)
    if type(div) is AlphaDivergence:
        weight, eta = _in_one_search(gap / spread, prior, div, bound, slack)
    else:
        weight, eta = _in_two_searches(gap / spread, prior, div, bound, slack)
    weight = torch.where(slack, greedy, weight)
    eta = spread * eta.masked_fill(slack, math.exp(-_LOG_ETA_RANGE)).masked_fill(flat, 1)
    top = div.f_prime(weight.amax(-1, keepdim=True)).clamp(max=info.max)
    return Solution(prior * weight, weight * (prior > 0), top, eta.clamp(min=info.tiny), slack)


def _in_one_search(
    gap: Tensor, prior: Tensor, div: AlphaDivergence, bound: float, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """In the α family the weights go with (1 - (α - 1)·t·gap)₊^(1/(α - 1)), for one number t."""
    power, info = div.alpha - 1, torch.finfo(gap.dtype)

    def log_shape(log_t: Tensor) -> Tensor:
        if power < 0:  # t itself may overflow.
            return torch.logaddexp(log_t + (-power * gap).log(), gap.new_zeros(())) / power
        reach = -log_t.exp() * gap
        return (power * reach).clamp(min=-1).log1p() / power if power else reach

    def normalised(log_weight: Tensor) -> Tensor:
        return log_weight - dot(prior, log_weight.exp()).log()

    def miss(log_weight: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """log(D_f/bound) and its slope, given that of the policy."""
        moved = dot(prior, generator_of_log(div, log_weight)).clamp(min=info.tiny)
        rate = dot(change, expm1_over(log_weight, power))
        return (moved / bound).log().masked_fill(slack, 0), rate / moved

    def along_t(log_t: Tensor) -> tuple[Tensor, Tensor]:
        log_weight = normalised(shape := log_shape(log_t))
        rise = expm1_over(shape, -power).nan_to_num(0, 0, 0)
        mass = prior * shape.exp()
        rise = rise - dot(mass, rise) / mass.sum(-1, keepdim=True)
        return miss(log_weight, prior * log_weight.exp() * rise)

    mean, eta = _to_second_order(gap, prior, div, bound)
    low = torch.full_like(eta, math.log(min(bound, 1)) / 2 - math.log1p(abs(power)) - 1)
    high = torch.full_like(eta, _LOG_ETA_RANGE + min(power, 0) * math.log(info.tiny))
    start = -(eta + max(power, 0) * mean).log()
    start, tol = start.clamp(low, torch.full_like(low, 2)), info.eps**0.75
    passes = _SMOOTH_PASSES if power <= 0 else _KINKED_PASSES
    log_t = find_root(along_t, start, low, high, tol, passes)
    if power <= 0:
        log_weight = normalised(log_shape(log_t))
    else:
        # An action can go from a large weight to none within one float's step of t. So the search
        # ends on the line between the policies on either side of it.
        width = 8 * info.eps * (log_t.abs() + 1)
        near, far = (normalised(log_shape(log_t + side)).exp() for side in (-width, width))

        def along_line(logit: Tensor) -> tuple[Tensor, Tensor]:
            share, rest = logit.sigmoid(), (-logit).sigmoid()
            return miss((rest * near + share * far).log(), prior * (far - near) * (share * rest))

        end = torch.full_like(log_t, -math.log(info.tiny))
        logit = find_root(along_line, 0 * end, -end, end, tol)
        log_weight = ((-logit).sigmoid() * near + logit.sigmoid() * far).log()
    return log_weight.exp(), (-power * log_weight.amax(-1, keepdim=True) - log_t).exp()


def _in_two_searches(
    gap: Tensor, prior: Tensor, div: FDivergence, bound: float, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """Any other f needs a search for the baseline inside the one for η."""

    def shortfall(log_eta: Tensor) -> tuple[Tensor, Tensor]:
        scaled = gap / log_eta.exp()
        policy, weight, _ = solve_at_eta(scaled, prior, div)
        slope = policy * growth(div, weight)
        y = centred(scaled, slope / slope.sum(-1, keepdim=True))
        moved = dot(prior, generator(div, weight)).clamp(min=0)
        return (bound / moved).log().masked_fill(slack, 0), dot(slope * y, y) / moved

    start = _to_second_order(gap, prior, div, bound)[1].log().clamp(-2, _LOG_ETA_RANGE)
    limit, tol = torch.full_like(start, _LOG_ETA_RANGE), torch.finfo(gap.dtype).eps ** 0.75
    eta = find_root(shortfall, start, -limit, limit, tol).exp()
    return solve_at_eta(gap / eta, prior, div)[1], eta


def _to_second_order(
    gap: Tensor, prior: Tensor, div: FDivergence, bound: float
) -> tuple[Tensor, Tensor]:
    """The mean gap, and the η of `eta_for_bound`."""
    mean = dot(prior, gap)
    return mean, (dot(prior, (gap - mean).square()) / (2 * bound * curvature(div))).sqrt()


def _best_mass(worse: Tensor, prior: Tensor) -> Tensor:
    """The prior's mass on the best actions. It uses up `worse`, which is 1 for the others."""
    mass = worse.neg_().add_(1).mul_(prior).sum(-1, keepdim=True)
    return mass.clamp(min=torch.finfo(prior.dtype).tiny)
