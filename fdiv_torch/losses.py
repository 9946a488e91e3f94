"""The losses of a policy, as functions of its log-probabilities."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, softshrink

from fdiv_torch._math.checks import finite, positive, readable, widest, working_dtype
from fdiv_torch.divergences import (
    AlphaDivergence,
    FDivergence,
    JensenShannon,
    curvature,
    generator_of_log,
    perspective,
    perspective_slope,
    slope_at,
)

Reduction = Literal["mean", "sum", "none"]

_EXACT_LOG_RATIO = 20.0  # The exact loss follows f as far as this, or until f is near e to this.
_GUARDED_LOG_RATIO = 3.0  # The same for the guarded loss, which never leaves the range below.
_LOWEST_LOG_RATIO, _HIGHEST_LOG_RATIO = -2.0, 1.0
NO_STEP = 1e30  # The η for advantages that are all alike.
_HUGE = 1e30  # Stands in for an infinity, and leaves room for a sum in float32.
_STEEPEST = 1e9  # Gradient of the penalty. Adam has to square it.


def policy_loss(
    log_prob: Tensor,
    old_log_prob: Tensor,
    advantage: Tensor,
    div: FDivergence,
    eta: float | Tensor | None = None,
    *,
    bound: float | None = None,
    mask: Tensor | None = None,
    reduction: Reduction = "mean",
    guard: bool = False,
) -> Tensor:
    """E[f(ρ) - ρ·advantage/η], with ρ = π(a|s)/π_old(a|s): the primal (4), as a loss.

    Its minimiser is the policy of `reweight`. As it is linear in the advantages, their noise
    averages out, where weights would favour the lucky rows.

    Args:
        log_prob: any shape, such as (N,) or (B, T), under the policy being fitted. Each entry is
            an action of its own, so sum over the numbers of one action first. Every other tensor
            has this shape, or as many axes with some of length 1.
        old_log_prob: under the policy that chose the actions.
        advantage: such as `DualLoss.advantages`.
        div: the divergence.
        eta: the temperature, for the exact primal. Only far from ρ = 1, before f could overflow,
            does it level off and keep a gradient that leads back.
        bound: in place of `eta`, for everyday use. The advantages are centred, η is
            `eta_for_bound`, and `guard` is on.
        mask: true or 1 for the entries that count. The others may hold anything.
        reduction: the "mean" of the entries that count, their "sum", or "none".
        guard: limit what one lucky or stale entry can do. Outside log ρ from -2 to 1, its
            advantage stops pulling, and the loss goes on as a line in log ρ that leads back.
            Micro-batches and ranks pass this with a shared `eta` and centred advantages.
    """
    if (eta is None) == (bound is None):
        raise ValueError("give exactly one of eta and bound")
    dtype, mask = working_dtype(log_prob, old_log_prob, advantage), _mask(mask, log_prob)
    old = _like(log_prob, "old_log_prob", old_log_prob).detach().to(dtype)
    advantage = _like(log_prob, "advantage", advantage).detach().to(dtype)
    if bound is not None:
        mean, eta = _mean_and_eta(advantage.expand_as(log_prob), div, bound, mask)
        gain = (advantage - mean) / eta
    else:
        gain = advantage / _eta(eta, log_prob, mask, dtype)
    log_ratio, gain = _kept(log_prob.to(dtype) - old, mask), _kept(gain, mask)
    primal = _guarded if guard or bound is not None else _exact
    loss = _reduced(primal(log_ratio.clamp(-_HUGE, _HUGE), gain, div), mask, reduction)
    _explain(loss, mask, advantage=advantage, old_log_prob=old, log_prob=log_prob)
    return loss


def eta_for_bound(
    advantage: Tensor, div: FDivergence, bound: float, *, mask: Tensor | None = None
) -> Tensor:
    """std(advantage)/√(2·bound·f''(1)): the η whose step has that divergence, to second order.

    Unlike the exact η, it does not hang on the few luckiest entries. Where the advantages are all
    alike, it is so large that no step is taken. An `advantage` of (B, 1) goes with a (B, T) `mask`.
    """
    advantage = advantage.detach().to(working_dtype(advantage))
    if mask is not None and mask.numel() > advantage.numel():
        advantage = _like(mask, "advantage", advantage, "mask").expand_as(mask)
    mask = _mask(mask, advantage, "advantage")
    eta = _mean_and_eta(advantage, div, bound, mask)[1]
    _explain(eta, mask, advantage=advantage)
    return eta


def reference_penalty(
    log_prob: Tensor,
    ref_log_prob: Tensor,
    div: FDivergence,
    *,
    old_log_prob: Tensor | None = None,
    mask: Tensor | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """ρ·f(u)/u, with u = π/π_ref and ρ = π/π_old: an estimate of D_f(π ‖ π_ref) from samples.

    Over actions drawn from π_old, its expectation is that divergence, and the expectation of its
    gradient, ρ·f'(u), is the divergence's gradient. Both level off before they could overflow.
    It is differentiable once, in `log_prob`.

    Args:
        log_prob: of tokens, for the divergence at each token, or their sums, for that of whole
            sequences.
        ref_log_prob: under the reference policy.
        div: the divergence. α = 1 is KL(π ‖ π_ref), and α = 0 is KL(π_ref ‖ π).
        old_log_prob: under the policy that chose the actions, if that is not π itself.
        mask, reduction: as in `policy_loss`, and so are the shapes.
    """
    given = {"log_prob": log_prob, "ref_log_prob": ref_log_prob}
    given["old_log_prob"] = log_prob if old_log_prob is None else old_log_prob
    dtype, mask = working_dtype(*given.values()), _mask(mask, log_prob)
    given = {name: _like(log_prob, name, value).to(dtype) for name, value in given.items()}
    new, ref, old = (_kept(value, mask).clamp(min=-_HUGE) for value in given.values())
    # The gradient is written out, as autograd would find it as the difference of two huge terms.
    log_p, log_q = ((x - old).detach().clamp(max=math.log(_HUGE)) for x in (new, ref))
    value = perspective(div, log_p, log_q).clamp(max=_HUGE).to(dtype)
    steepest = min(_STEEPEST, torch.finfo(log_prob.dtype).max / 2)
    log_q = log_p - (new - ref).detach()
    slope = perspective_slope(div, log_p, log_q).clamp(-steepest, steepest).to(dtype)
    penalty = _reduced(value.addcmul(slope, new - new.detach()), mask, reduction)
    _explain(penalty, mask, **given)
    return penalty


def _exact(log_ratio: Tensor, gain: Tensor, div: FDivergence) -> Tensor:
    inside = log_ratio.clamp(*_log_ratio_range(div, _EXACT_LOG_RATIO))
    beyond = (log_ratio - inside).abs().log1p()
    return generator_of_log(div, inside) - inside.exp() * gain + beyond


def _guarded(log_ratio: Tensor, gain: Tensor, div: FDivergence) -> Tensor:
    low, high = _log_ratio_range(div, _GUARDED_LOG_RATIO)
    low, high = max(low, _LOWEST_LOG_RATIO), min(high, _HIGHEST_LOG_RATIO)
    inside, neutral = log_ratio.clamp(low, high), slope_at(div, 1.0)
    loss = generator_of_log(div, inside).addcmul(inside.exp(), gain, value=-1)
    if neutral:  # Taking the tangent off f changes no minimiser, and leaves the least noise.
        loss = loss - neutral * inside.expm1()
    down, up = (math.exp(end) * (slope_at(div, math.exp(end)) - neutral) for end in (low, high))
    beyond = softshrink(log_ratio - (low + high) / 2, (high - low) / 2)
    return loss.add(leaky_relu(beyond, down / up), alpha=up)


def _log_ratio_range(div: FDivergence, limit: float) -> tuple[float, float]:
    """From -`limit` to `limit`, or less where f would be far above e to that power."""
    if type(div) is AlphaDivergence:  # f grows as the power α of the ratio.
        return -limit / max(1, -div.alpha), limit / max(1, div.alpha)
    if type(div) is JensenShannon:
        return -limit, limit
    ends = limit * 0.8 ** torch.arange(40, dtype=torch.float64, device="cpu")
    ends = torch.stack([-ends, ends])
    ends = ends.masked_fill(~(div.f(ends.exp()).abs().log() <= 1.2 * limit), 0)
    return float(ends.min()), float(ends.max())


def _mean_and_eta(
    advantage: Tensor, div: FDivergence, bound: float, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    wide, eps = _kept(widest(advantage), mask), torch.finfo(advantage.dtype).eps
    if mask is None:
        std, mean = torch.std_mean(wide, correction=0)
    else:
        mean = _reduced(wide, mask, "mean")
        std = _reduced(_kept(wide - mean, mask).square(), mask, "mean").sqrt()
    std = std.masked_fill(std <= 4 * eps * mean.abs(), math.inf)  # Rounding is no signal.
    eta = std / math.sqrt(2 * positive("bound", bound) * curvature(div))
    return mean.to(advantage.dtype), eta.clamp(1 / _HUGE, NO_STEP).to(advantage.dtype)


def _like(first: Tensor, name: str, value: Tensor, first_name: str = "log_prob") -> Tensor:
    """`value`, if it broadcasts to `first` along axes that it names. (N,) and (N, 1) are alike."""
    shape, wanted = value.shape, first.shape
    if shape == wanted:
        return value
    if len(shape) == len(wanted) and all(a in (1, b) for a, b in zip(shape, wanted, strict=True)):
        return value
    if sorted((len(shape), len(wanted))) == [1, 2] and (*shape, 1)[:2] == (*wanted, 1)[:2]:
        return value.reshape(wanted)
    raise ValueError(
        f"{name} and {first_name} must have shapes that match, but for axes of length 1 in {name}: "
        f"got {tuple(shape)} and {tuple(wanted)}"
    )


def _mask(mask: Tensor | None, first: Tensor, first_name: str = "log_prob") -> Tensor | None:
    if mask is None:
        return None if first.numel() else torch.zeros_like(first, dtype=torch.bool)
    if mask.dtype != torch.bool and readable(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError("mask must hold booleans, or 0 and 1; for weights use reduction='none'")
    return _like(first, "mask", mask, first_name).bool().expand_as(first)


def _eta(
    eta: float | Tensor | None, log_prob: Tensor, mask: Tensor | None, dtype: torch.dtype
) -> float | Tensor:
    """Checked. Where that would mean a wait, a wrong η becomes NaN."""
    if not isinstance(eta, Tensor):
        assert eta is not None
        return positive("eta", eta)
    eta = (eta.reshape(()) if eta.numel() == 1 else _like(log_prob, "eta", eta)).detach().to(dtype)
    valid = (eta > 0) & (eta < math.inf)
    if readable(log_prob) and _kept(~valid, mask).any():
        raise ValueError("eta must be positive and finite; eta_for_bound gives one that always is")
    return eta.where(valid, math.nan)


def _kept(values: Tensor, mask: Tensor | None) -> Tensor:
    """With 0 under the mask. It comes before any arithmetic, so that no gradient sees a NaN."""
    return values if mask is None else values.where(mask, 0)


def _reduced(entries: Tensor, mask: Tensor | None, reduction: Reduction) -> Tensor:
    """Of entries that are 0 under the mask."""
    if reduction == "mean":
        return entries.mean() if mask is None else entries.sum() / mask.sum().clamp(min=1)
    if reduction not in ("sum", "none"):
        raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
    return entries.sum() if reduction == "sum" else entries


def _explain(result: Tensor, mask: Tensor | None, **inputs: Tensor) -> None:
    """If a result is not finite, name the input that caused it."""
    if readable(result) and not math.isfinite(result.detach().sum()):
        for name, values in inputs.items():
            finite(name, _kept(values, mask))
