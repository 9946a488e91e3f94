"""A simulator that keeps all its copies in tensors. Stepping it reads no value."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from torch import Tensor

from fdiv_torch._math.trees import each, leaves
from fdiv_torch.envs.protocol import View
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.structure import MASK, assemble, simple_parts
from fdiv_torch.spaces.validation import Fault, find_part, part_name

_ATTRIBUTES = "num_envs", "single_observation_space", "single_action_space", "reset", "step"
_FINAL_KEYS = "final_obs", "final_observation"


class TensorStep(NamedTuple):
    """As `protocol.Step`, in tensors that the simulator no longer writes to."""

    next_obs: list[Tensor]
    reward: Tensor
    terminated: Tensor
    truncated: Tensor
    obs: list[Tensor]
    mask: Tensor | None
    info: Tensor
    valid: Tensor


def has_copies(env: Any) -> bool:
    """Whether it has the attributes of a vector environment, which it need not inherit from."""
    return not isinstance(env, type) and all(_attribute(env, x) is not None for x in _ATTRIBUTES)


def device_of(envs: Any) -> torch.device | None:
    """Where its observations are, or None for arrays. Only a reset can tell."""
    layer = envs
    while isinstance(layer, gym.vector.VectorWrapper) and _is_gymnasiums(layer):
        layer = layer.env
    if isinstance(layer, SyncVectorEnv | AsyncVectorEnv) and _is_gymnasiums(layer):
        return None
    found = envs.reset(seed=0)
    if not (isinstance(found, tuple) and len(found) == 2):
        raise RunError(f"reset must return the observations and an info, not {found!r:.80}")
    first = next(iter(leaves(found[0]).values()), None)
    return first.device if isinstance(first, Tensor) else None


class Simulator(gym.Env):
    """The spaces of one copy, for all that asks for an environment's. Only `*_all` can play it.

    Unless it declares another autoreset mode, it resets a copy within the step.
    """

    def __init__(self, envs: Any, device: torch.device, owned: bool) -> None:
        self.envs, self.device, self._owned = envs, device, owned
        count, *spaces = (_attribute(envs, name) for name in _ATTRIBUTES[:3])
        self.observation_space, self.action_space = map(_gymnasium_space, spaces)
        declared = (getattr(envs, "metadata", None) or {}).get("autoreset_mode")
        mode = _attribute(envs, "autoreset_mode") or declared or AutoresetMode.SAME_STEP
        self.count, self.mode = int(count), AutoresetMode(mode)

    @property
    def takes_arrays(self) -> bool:
        """Whether it may also be played as any other `VectorEnv`, through NumPy."""
        return isinstance(self.envs, VectorEnv) and self.device.type == "cpu"

    def reset_all(self, seed: int, view: View) -> TensorStep:
        """Start every copy. Only `obs` and `mask` mean anything."""
        self._parts, self._keys = simple_parts(view.spaces[0]), view.info_keys
        self._actions = Actions(view.spaces[1]).to(self.device)
        obs, info = self.envs.reset(seed=seed)
        self._obs = parts = self._read(obs)
        self._resetting = no = torch.zeros(self.count, dtype=torch.bool, device=self.device)
        mask = self._mask(obs, info)
        return TensorStep(parts, no.float(), no, no, parts, mask, self._numbers({}), ~no)

    def step_all(self, choice: Tensor) -> TensorStep:
        """Take a policy's (copies, ...) actions."""
        actions, valid = self._actions, ~self._resetting
        decoded = zip(actions.decode(choice.to(self.device)), actions.parts, strict=True)
        typed = [values.to(_dtype(space), copy=True) for values, space in decoded]
        outcome = self.envs.step(assemble(actions.space, typed))
        if len(outcome) != 5:
            raise Fault("step must return obs, reward, terminated, truncated and info")
        obs, reward, *flags, info = outcome
        reward = self._column("reward", reward)
        reward = reward.to(torch.promote_types(reward.dtype, torch.float32), copy=True)
        terminated, truncated = (self._column("a flag", flag).bool() & valid for flag in flags)
        ended, numbers = terminated | truncated, self._numbers(info)
        parts = last = self._read(obs)
        if self.mode is AutoresetMode.NEXT_STEP:
            self._resetting = ended
        elif self.mode is AutoresetMode.DISABLED:
            if ended.any():
                obs, info = self.envs.reset(options={"reset_mask": ended.clone()})
                parts = _where(ended, self._read(obs), last)
        else:
            last = _where(ended, self._last_observations(info, ended), parts)
            final = self._numbers(info.get("final_info") or {})
            numbers = final.where(ended[:, None] & ~final.isnan(), numbers)
        self._obs, mask = parts, self._mask(obs, info)
        return TensorStep(last, reward, terminated, truncated, parts, mask, numbers, valid)

    def close(self) -> None:
        if self._owned and hasattr(self.envs, "close"):
            self.envs.close()

    def _last_observations(self, info: Mapping[str, Any], ended: Tensor) -> list[Tensor]:
        """Where they are lost, a time limit bootstraps from the state before, as in rsl_rl."""
        final = next((info[key] for key in _FINAL_KEYS if info.get(key) is not None), None)
        if final is None:
            return self._obs
        last = [part.clone() for part in self._obs]
        for part, (path, _) in zip(last, self._parts, strict=True):
            if isinstance(final, list | np.ndarray):  # Gymnasium's form: an entry for each copy.
                for row in ended.nonzero()[:, 0].tolist():
                    part[row] = torch.as_tensor(find_part(final[row], path))
            elif not (isinstance(final, Mapping) and path and path[0] not in final):
                given = find_part(final, path)
                if given.shape[1:] != part.shape[1:]:
                    raise Fault(f"the final {part_name(path)} has shape {tuple(given.shape)}")
                if 0 < len(given) < self.count:  # Only the copies that ended have a row.
                    given = given[(ended.cumsum(0) - 1).clamp(0, len(given) - 1)]
                part.copy_(given if len(given) else part)
        return last

    def _read(self, obs: Any) -> list[Tensor]:
        parts = []
        for path, space in self._parts:
            part, shape = find_part(obs, path), (self.count, *(space.shape or ()))
            if not isinstance(part, Tensor) or part.shape != shape:
                found = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
                raise Fault(f"{part_name(path)} should be a tensor of shape {shape}, not {found}")
            parts.append(part.detach().clone(memory_format=torch.contiguous_format))
        return parts

    def _column(self, name: str, values: Any) -> Tensor:
        column = torch.as_tensor(values, device=self.device).detach()
        if column.numel() != self.count:
            raise Fault(f"{name} has shape {tuple(column.shape)}, for {self.count} environments")
        return column.reshape(-1)

    def _numbers(self, info: Mapping[str, Any]) -> Tensor:
        numbers = torch.full((self.count, len(self._keys)), math.nan, device=self.device)
        for place, key in enumerate(self._keys):
            if (value := info.get(key)) is not None:
                one = isinstance(value, int | float) or not getattr(value, "ndim", 1)
                numbers[:, place] = value if one else self._column(f"info[{key!r}]", value)
        return numbers

    def _mask(self, obs: Any, info: Mapping[str, Any]) -> Tensor | None:
        shown = obs[MASK] if any(path[:1] == (MASK,) for path, _ in self._parts) else None
        method, legal = _attribute(self.envs, "action_masks"), None
        for mask in (shown, info.get(MASK), method and method()) if self._actions.choices else ():
            if mask is not None:
                given = leaves(each(lambda x: torch.as_tensor(x, device=self.device), mask))
                flat = self._actions.batch_mask([*given.values()])
                if flat.shape != (shape := (self.count, sum(self._actions.choices))):
                    raise Fault(f"action_mask should have shape {shape}, not {tuple(flat.shape)}")
                legal = flat if legal is None else legal & flat
        return legal


def _attribute(env: Any, name: str) -> Any:
    """Of the outermost wrapper that has it."""
    found = getattr(env, name, None)
    inner = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    return _attribute(env.env, name) if found is None and inner else found


def _gymnasium_space(space: Any) -> gym.Space:
    """mjlab has a Box and a Dict of its own, with the same attributes."""
    if isinstance(space, gym.Space):
        return space
    if isinstance(parts := getattr(space, "spaces", None), Mapping):
        return gym.spaces.Dict([(key, _gymnasium_space(part)) for key, part in parts.items()])
    if not all(hasattr(space, name) for name in ("low", "high", "shape", "dtype")):
        raise RunError(f"a simulator's spaces must be Gymnasium's, not {space!r:.80}")
    ends: Any = [end if np.isscalar(end) else np.array(end) for end in (space.low, space.high)]
    return gym.spaces.Box(ends[0], ends[1], space.shape, space.dtype)


def _is_gymnasiums(envs: VectorEnv) -> bool:
    """Whether it is one of Gymnasium's own layers that keep to NumPy."""
    module = type(envs).__module__
    return module.startswith("gymnasium.") and not module.endswith(("torch", "array_conversion"))


def _dtype(space: gym.Space) -> torch.dtype:
    return torch.from_numpy(np.zeros(0, space.dtype)).dtype


def _where(rows: Tensor, these: list[Tensor], others: list[Tensor]) -> list[Tensor]:
    pairs = zip(these, others, strict=True)
    return [a.where(rows.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs]
