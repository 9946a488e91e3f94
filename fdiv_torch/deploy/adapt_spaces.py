"""A policy that was learned in the spaces guessed from a log, moved to an environment's own."""

from typing import Any

import torch
from gymnasium import Env, Space, spaces
from gymnasium.spaces import Box
from torch import Tensor

from fdiv_torch.config.settings import is_offline
from fdiv_torch.data.fields import is_flag
from fdiv_torch.data.log import Log
from fdiv_torch.errors import RunError
from fdiv_torch.learning.offline.distillation import BARRED
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.observations import is_picture
from fdiv_torch.spaces.schema import Field, Schema
from fdiv_torch.spaces.structure import (
    children,
    describe_both,
    options,
    rebuild,
    require_same,
    simple_parts,
)


def adapted(state: dict[str, Any], task: Env | Log, clipped: bool = False) -> dict[str, Any]:
    """A checkpoint whose policy acts alike in the spaces of `task`, or else a refusal.

    A log shows only some of the states and options, and not the bounds of a Box. If `clipped`, a
    Box of actions stays within the bounds that the policy had.
    """
    if not is_offline(state["config"]):
        assert not isinstance(task, Log)
        require_same(task, state["spaces"], state["config"].get("policy_keys", ()))
        return state
    seen, taken = map(rebuild, state["spaces"])
    observations = _ordered_like(seen, task.observation_space)
    actions = _ordered_like(taken, task.action_space)
    schema = Schema.rebuild(state.get("schema"))
    for field in schema.observations + schema.actions:
        if field.indexed and not is_flag(field):
            raise RunError(
                f"the policy reads column {field.name!r} as labels, which no environment has"
            )
    if schema.actions and schema.actions[0].kind == "list" and spaces.flatdim(actions) == 1:
        actions = taken  # It goes on choosing from its list.
    if actions != taken:
        schema = Schema(schema.observations, [Field(field.name) for field in schema.actions])
    if clipped and isinstance(taken, Box) and isinstance(actions, Box) and _alike(taken, actions):
        ends = (end.clip(actions.low, actions.high) for end in (taken.low, taken.high))
        low, high = (end.astype(actions.dtype) for end in ends)
        actions = Box(low, high, dtype=low.dtype.type)
    weights, table = dict(state["policy"]), state["config"]["model"] == "table"
    states = _places(seen, observations) if table else None
    if states is None and not all(a == b or _alike(a, b) for a, b in _paired(seen, observations)):
        raise _misfit(seen, observations)
    if any(is_picture(part) for _, part in simple_parts(seen)):
        observations = seen  # Its bounds are the scale of the encoder.
    state = state | {"schema": schema.describe(), "spaces": describe_both(observations, actions)}
    if any(field.kind == "list" for field in schema.actions):
        if states is not None and seen != observations:
            raise _misfit(seen, observations)
        return state
    rows, scale, shift = _outputs(taken, actions)
    size = sum((new := Actions(actions)).choices) + new.reals
    if states is not None:
        probs = _spread(weights["probs"].T, rows, size, 0).T
        wider = probs.mean(0).repeat(spaces.flatdim(observations), 1)
        weights["probs"] = wider.index_copy(0, states, probs)
    else:
        head = [key for key in weights if key.endswith(".bias")][-1].removesuffix("bias")
        weights[head + "weight"] = _spread(weights[head + "weight"] * scale[:, None], rows, size, 0)
        weights[head + "bias"] = _spread(weights[head + "bias"] * scale + shift, rows, size, BARRED)
        if new.reals:
            weights["log_std"] = weights["log_std"] + scale[-new.reals :].clamp(min=1e-6).log()
    return state | {"policy": weights}


def _ordered_like(model: Space, space: Space) -> Space:
    """With the keys of every Dict in the order that `model` has them in."""
    wanted, parts = dict(children(model)), dict(children(space))
    if not parts or wanted.keys() != parts.keys():
        return space
    ordered = [(key, _ordered_like(wanted[key], parts[key])) for key in wanted]
    if isinstance(space, spaces.Dict):
        return spaces.Dict(ordered)
    return spaces.Tuple(part for _, part in ordered)


def _outputs(taken: Space, actions: Space) -> tuple[Tensor, ...]:
    """For each output of the policy: its new place, and its scale and shift."""
    found, first = [], 0
    for old, new in sorted(_paired(taken, actions), key=lambda pair: isinstance(pair[0], Box)):
        if _alike(old, new):
            count = spaces.flatdim(new)
            found.append((first + torch.arange(count), *_conversion(Actions(old), Actions(new))))
        elif (places := _places(old, new)) is not None:
            count = sum(Actions(new).choices)
            found.append((first + places, torch.ones(len(places)), torch.zeros(len(places))))
        else:
            raise _misfit(old, new)
        first += count
    return tuple(map(torch.cat, zip(*found, strict=True)))


def _paired(guessed: Space, real: Space) -> list[tuple[Space, Space]]:
    old, new = dict(simple_parts(guessed)), dict(simple_parts(real))
    if list(old) != list(new):
        raise _misfit(guessed, real)
    return [(old[path], new[path]) for path in old]


def _misfit(guessed: Space, real: Space) -> RunError:
    return RunError(
        f"the environment has {real}, but the policy needs {guessed}: if the log came from this "
        "environment, train on it again with env"
    )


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
