"""Calling a value network."""

import warnings

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, readable, working_dtype
from fdiv_torch._math.trees import Obs, each, in_parts, leaves

_SMALL = 2**14  # Numbers in a batch's observations.


def state_values(value_net: nn.Module, obs: Obs) -> Tensor:
    """(N,) v(s), in at least float32."""

    def values(part: Obs) -> Tensor:
        rows = len(next(iter(leaves(part).values())))
        return column("the output of value_net", value_net(inputs_for(value_net, part)), rows)

    value = in_parts(values, obs)
    if value.element_size() == 2 and readable(value):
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


def both_values(value_net: nn.Module, obs: Obs, next_obs: Obs) -> tuple[Tensor, ...]:
    """v(s) and v(s'). A small batch takes one call, whose fixed cost is much of the whole."""
    if isinstance(obs, Tensor) and obs.numel() <= _SMALL and obs.dtype == next_obs.dtype:
        return state_values(value_net, torch.cat([obs, next_obs])).chunk(2)
    return state_values(value_net, obs), state_values(value_net, next_obs)
