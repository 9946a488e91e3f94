"""A policy that was learned in the spaces guessed from a log, moved to an environment's own."""

from typing import Any

import torch
from gymnasium import Env, Space, spaces
from gymnasium.spaces import Box
from torch import Tensor

from fdiv_torch.envs.actions import Actions
from fdiv_torch.envs.observations import is_picture
from fdiv_torch.envs.spaces import describe_both, options, rebuild, require_same
from fdiv_torch.learning.logs.cloning import BARRED


def adapted(state: dict[str, Any], env: Env, clipped: bool = False) -> dict[str, Any]:
    """A checkpoint whose policy acts alike in `env`, or else a refusal.

    If `clipped`, real actions stay within the bounds that the policy had.
    """
    if state["config"].get("data"):
        taken, actions = rebuild(state["spaces"][1]), env.action_space
        if (
            clipped
            and isinstance(taken, Box)
            and isinstance(actions, Box)
            and _alike(taken, actions)
        ):
            low, high = (end.clip(actions.low, actions.high) for end in (taken.low, taken.high))
            actions = Box(
                low.astype(actions.dtype), high.astype(actions.dtype), dtype=actions.dtype.type
            )
        if (moved := _moved(state, env.observation_space, actions)) is not None:
            return moved
    require_same(env, state["spaces"])
    return state


def _moved(state: dict[str, Any], observations: Space, actions: Space) -> dict[str, Any] | None:
    """A log shows only some of the states and options, and not the bounds of a Box."""
    seen, taken = map(rebuild, state["spaces"])
    weights, table = dict(state["policy"]), state["config"]["model"] == "table"
    states, chosen = _places(seen, observations) if table else None, _places(taken, actions)
    if states is not None and chosen is not None:
        probs, size = weights["probs"], spaces.flatdim(actions)
        probs = _spread(probs.T, chosen, size, 0).T
        wider = probs.mean(0).repeat(spaces.flatdim(observations), 1)
        weights["probs"] = wider.index_copy(0, states, probs)
    elif table or not (seen == observations or _alike(seen, observations)):
        return None
    elif taken != actions:
        if chosen is None and not _alike(taken, actions):
            return None
        head = [key for key in weights if key.endswith(".bias")][-1].removesuffix("bias")
        weight, bias = weights[head + "weight"], weights[head + "bias"]
        if chosen is not None:
            size = sum(Actions(actions).choices)
            weight, bias = _spread(weight, chosen, size, 0), _spread(bias, chosen, size, BARRED)
        else:
            scale, shift = _conversion(Actions(taken), Actions(actions))
            weight, bias = weight * scale[:, None], bias * scale + shift
            weights["log_std"] = weights["log_std"] + scale.clamp(min=1e-6).log()
        weights |= {head + "weight": weight, head + "bias": bias}
    return state | {"policy": weights, "spaces": describe_both(observations, actions)}


def _alike(guessed: Space, real: Space) -> bool:
    boxes = isinstance(guessed, Box) and isinstance(real, Box)
    return boxes and guessed.shape == real.shape and is_picture(guessed) == is_picture(real)


def _places(guessed: Space, real: Space) -> Tensor | None:
    """Where each option of `guessed` is among those of `real`, if they all are."""
    kinds = spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
    if not (isinstance(guessed, kinds) and isinstance(real, kinds) and guessed.shape == real.shape):
        return None
    (least, count), (real_least, real_count) = options(guessed), options(real)
    if (least < real_least).any() or (least + count > real_least + real_count).any():
        return None
    firsts = real_count.cumsum() - real_count + least - real_least
    return torch.cat([first + torch.arange(n) for first, n in zip(firsts, count, strict=True)])


def _conversion(old: Actions, new: Actions) -> tuple[Tensor, Tensor]:
    """The scale and the shift from a policy's outputs for one Box to those for another."""
    values = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, old.reals)
    before, after = (actions.encode([values]).double() for actions in (old, new))
    scale = after.diff(dim=0)[0] / before.diff(dim=0)[0]
    return scale.float(), (after[0] - scale * before[0]).float()


def _spread(rows: Tensor, places: Tensor, size: int, fill: float) -> Tensor:
    return rows.new_full((size, *rows.shape[1:]), fill).index_copy(0, places, rows)
