"""The forms of the dual: what its advantage and its source term are. Both are linear in v and λ."""

import warnings
from typing import Protocol

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, working_dtype
from fdiv_torch._math.returns import lambda_returns
from fdiv_torch._math.trees import Obs, each, in_parts, leaves
from fdiv_torch.transitions import Transitions

_SMALL = 2**14  # Numbers in a batch's observations.


class Form(Protocol):
    """The attributes of `DualLoss` that choose a form."""

    value_net: nn.Module
    baseline: nn.Parameter | None
    gamma: float
    td_lambda: float | None
    balance: bool


def terms(form: Form, batch: Transitions) -> tuple[Tensor, Tensor]:
    """(P,) A - λ for each pair, and the term outside f*."""
    _check(form, batch)
    pairs = batch.pairs
    if batch.target is not None or form.td_lambda is not None:
        value = pairs.average(state_values(form.value_net, batch.obs))
        return pairs.average(targets(form, batch).to(value.dtype)) - value, pairs.expect(value)
    value, following = _both_values(form.value_net, batch.obs, batch.next_obs)
    drift = pairs.average(_discounted(form, batch, following) - value)
    advantage = pairs.average(batch.reward.to(value.dtype)) + drift
    if form.baseline is not None:
        source = form.baseline - pairs.expect(drift) if form.balance else form.baseline
        return advantage - form.baseline, source
    if batch.start_obs is None:
        return advantage, -pairs.expect(drift)
    start = batch.starts.expect(state_values(form.value_net, batch.start_obs))
    return advantage, (1 - form.gamma) * start


def targets(form: Form, batch: Transitions) -> Tensor:
    """(N,) what v(s) is compared with, detached: the batch's own targets, or else λ-returns."""
    if batch.target is not None:
        return batch.target.detach()
    with torch.no_grad():
        bootstrap = _discounted(form, batch, state_values(form.value_net, batch.next_obs))
        return lambda_returns(batch, bootstrap, form.gamma, form.td_lambda or 0)


def state_values(value_net: nn.Module, obs: Obs) -> Tensor:
    """(N,) v(s), in at least float32."""

    def values(part: Obs) -> Tensor:
        rows = len(next(iter(leaves(part).values())))
        return column("the output of value_net", value_net(inputs_for(value_net, part)), rows)

    value = in_parts(values, obs)
    if value.element_size() == 2:
        rounding = torch.finfo(value.dtype).eps * value.detach().abs().max()
        if len(value) > 1 and rounding > 0.25 * value.detach().float().std():
            warnings.warn(
                f"value_net answers in {value.dtype}, which is too coarse to tell these values "
                "apart: keep its last layer out of autocast, or use models.MLPValue",
                stacklevel=2,
            )
    return value.to(working_dtype(value))


def inputs_for(net: nn.Module, obs: Obs) -> Obs:
    """Observations in the network's dtype. Pixels and flags are cast too, but not indices."""

    def cast(leaf: Tensor) -> Tensor:
        pixels = leaf.element_size() == 1 and leaf.ndim > 1
        if not (leaf.is_floating_point() or pixels):
            return leaf
        like = next(net.parameters(), leaf)
        return leaf if like.dtype == leaf.dtype else leaf.to(like.dtype)

    return each(cast, obs)


def _both_values(value_net: nn.Module, obs: Obs, next_obs: Obs) -> tuple[Tensor, ...]:
    """v(s) and v(s'). A small batch takes one call, whose fixed cost is much of the whole."""
    if isinstance(obs, Tensor) and obs.numel() <= _SMALL and obs.dtype == next_obs.dtype:
        return state_values(value_net, torch.cat([obs, next_obs])).chunk(2)
    return state_values(value_net, obs), state_values(value_net, next_obs)


def _discounted(form: Form, batch: Transitions, value: Tensor) -> Tensor:
    """γ·(1 - terminated)·v(s'), or plain v(s') in the average-reward form."""
    if form.gamma == 1:
        return value
    if batch.terminated is not None:
        value = value.masked_fill(batch.terminated, 0)
    return form.gamma * value


def _check(form: Form, batch: Transitions) -> None:
    fixed = batch.target is not None or form.td_lambda is not None
    if form.gamma == 1 and (fixed or batch.start_obs is not None):
        raise ValueError("start_obs and target belong to the discounted form: set gamma < 1")
    if fixed and batch.start_obs is not None:
        raise ValueError("start_obs cannot go with td_lambda or target, which carry no flow")
    if form.gamma == 1 and batch.terminated is not None and batch.terminated.any():
        warnings.warn(
            "the average-reward dual ignores terminated, and takes next_obs to be the state "
            "that play restarts in; for an episodic task set gamma < 1",
            stacklevel=2,
        )
