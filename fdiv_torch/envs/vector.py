"""A user's `gymnasium.vector.VectorEnv`, in any of its three autoreset modes."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from fdiv_torch.envs.checked import info_number, seed_by_hand
from fdiv_torch.envs.inside import in_copies
from fdiv_torch.envs.protocol import SUCCESS, Statistics, Step, View, no_info, stack_masks
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.envs.wrappers import (
    mask_method,
    observes_mask,
    restore,
    statistics_of,
    warn_of_hidden_mask,
)
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.structure import MASK, assemble, has_mask
from fdiv_torch.spaces.validation import Fault, Reader


class Vector:
    """`Environments` from a vector environment."""

    def __init__(self, envs: VectorEnv, view: View) -> None:
        self._envs, self._view, self._mode = envs, view, _autoreset_mode(envs)
        self._read_all, self._read = Reader(view.spaces[0], envs.num_envs), Reader(view.spaces[0])
        self._actions, self._keyed = Actions(view.spaces[1]), has_mask(view.spaces[0])
        self._method = mask_method(envs)
        self._asked = bool(self._method) or any(in_copies(envs, _has_mask_method))
        self._mask_hidden = bool(self._actions.choices) and not self._keyed and observes_mask(envs)

    def reset(self, seeds: Sequence[int], steps: int, statistics: Statistics) -> Step:
        restore(self._envs, statistics)
        self._resetting = no = np.zeros(self._envs.num_envs, bool)
        _prepare(self._envs, seeds[0])
        obs, info = self._envs.reset(seed=seeds[0])
        try:
            parts, mask = self._read_all(obs), self._masks(obs, [(info, ~no)])
        except Fault as fault:
            raise RunError(f"{fault} at step {steps}") from fault
        if self._mask_hidden and mask is None:
            warn_of_hidden_mask()
        return Step(parts, no.astype(float), no, no, parts, mask, self._numbers({}), ~no)

    def step(self, actions: Sequence[Any], steps: int) -> Step:
        try:
            return self._step(actions)
        except Fault as fault:
            raise RunError(f"{fault} at step {steps + 1}") from fault

    def statistics(self) -> Statistics:
        return statistics_of(self._envs)

    def _step(self, actions: Sequence[Any]) -> Step:
        envs, valid = self._envs, ~self._resetting
        obs, reward, *flags, info = envs.step(_batched(envs, actions))
        reward = self._column("reward", reward, float)
        if not np.isfinite(reward).all():
            raise Fault("reward is NaN or infinite")
        terminated, truncated = (self._column("a flag", flag, bool) & valid for flag in flags)
        ended, numbers = terminated | truncated, self._numbers(info)
        parts = last = self._read_all(obs)
        acting = [(info, np.ones_like(ended))]  # Each info, with the rows whose mask it holds.
        if self._mode is AutoresetMode.NEXT_STEP:
            self._resetting, acting = ended, [(info, ~ended)]
        elif ended.any() and self._mode is AutoresetMode.DISABLED:
            obs, after = envs.reset(options={"reset_mask": ended.copy()})
            parts, acting = [part.copy() for part in last], [(info, ~ended), (after, ended)]
            for part, fresh in zip(parts, self._read_all(obs), strict=True):
                part[ended] = fresh[ended]
        elif ended.any():
            last = [part.copy() for part in parts]
            for row in np.flatnonzero(ended).tolist():
                for part, value in zip(last, self._read(_final_obs(info, row)), strict=True):
                    part[row] = value
            numbers[ended] = self._numbers(_entry(info, "final_info") or {})[ended]
        mask = self._masks(obs, acting)
        return Step(last, reward, terminated, truncated, parts, mask, numbers, valid)

    def _column(self, name: str, values: Any, dtype: type) -> np.ndarray:
        found: np.ndarray = np.array(values.tolist() if hasattr(values, "cpu") else values, dtype)
        if found.size != self._envs.num_envs:
            raise Fault(f"{name} has shape {found.shape}, for {self._envs.num_envs} environments")
        return found.ravel()

    def _numbers(self, info: Any) -> np.ndarray:
        """(E, keys), for `Step.info`."""
        numbers = np.tile(no_info(self._view), (self._envs.num_envs, 1))
        for place, key in enumerate(self._view.info_keys):
            if not isinstance(info, Mapping) or key in info:
                rows = range(len(numbers))
                numbers[:, place] = [info_number(key, _entry(info, key, row)) for row in rows]
        return numbers

    def _masks(self, obs: Any, acting: list[tuple[Any, np.ndarray]]) -> np.ndarray | None:
        given = any(not isinstance(info, Mapping) or MASK in info for info, _ in acting)
        if not (self._actions.choices and (given or self._keyed or self._asked)):
            return None
        envs: Any = self._envs
        masks: list[Any] = [None] * envs.num_envs
        shown = [*iterate(envs.observation_space[MASK], obs[MASK])] if self._keyed else [*masks]
        asked = self._ask(np.any([rows for _, rows in acting], 0)) if self._asked else [*masks]
        for info, rows in acting:
            for row in np.flatnonzero(rows).tolist():
                masks[row] = self._actions.mask(_entry(info, MASK, row), shown[row], asked[row])
        return stack_masks(masks)

    def _ask(self, acting: np.ndarray) -> Sequence[Any]:
        """A row for each copy from `action_masks`: the vector's own, or else its copies'."""
        if self._method is None:
            return in_copies(self._envs, _mask_of, acting.tolist())
        masks, count = self._method(), len(acting)
        if masks is None:
            return [None] * count
        if isinstance(masks, Mapping):
            return [{key: part[row] for key, part in masks.items()} for row in range(count)]
        if len(masks) != count:
            raise Fault(f"action_masks() has {len(masks)} rows, for {count} environments")
        return masks


class FirstOfVector(gym.Env):
    """The first environment of a vector, for evaluation. The others follow along unwatched.

    Attributes:
        vector_env: the whole of it, for training.
    """

    def __init__(self, envs: VectorEnv, owned: bool) -> None:
        self.vector_env, self._owned = envs, owned
        self.observation_space = envs.single_observation_space
        self.action_space, self.metadata = envs.single_action_space, envs.metadata
        self._vector = Vector(envs, View((self.observation_space, self.action_space)))
        self._actions = Actions(self.action_space)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._latest = self._vector.reset([seed or 0], 0, [])
        return self._first(self._latest.obs)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        actions, mask = [action] * self.vector_env.num_envs, self._latest.mask
        if mask is not None:  # It may be forbidden elsewhere.
            actions[1:] = self._actions.first_legal(mask[1:]) if len(mask) > 1 else []
        self._latest = step = self._vector.step(actions, 0)
        obs, info = self._first(step.next_obs)
        return obs, step.reward[0], bool(step.terminated[0]), bool(step.truncated[0]), info

    def render(self) -> Any:
        return (self.vector_env.render() or [None])[0]

    def close(self) -> None:
        if self._owned:
            self.vector_env.close()

    def _first(self, parts: list[np.ndarray]) -> tuple[Any, dict[str, Any]]:
        step = self._latest
        info = {SUCCESS: step.info[0, 0], MASK: None if step.mask is None else step.mask[0]}
        return assemble(self.observation_space, [part[0] for part in parts]), info


def _autoreset_mode(envs: VectorEnv) -> AutoresetMode:
    """The attribute comes first, as `metadata` may be one dict for a whole class."""
    mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise RunError(
            f"the vector environment does not say how it resets ({mode!r}): set its "
            "metadata['autoreset_mode'] to a gymnasium.vector.AutoresetMode"
        ) from None


def _batched(envs: VectorEnv, actions: Sequence[Any]) -> Any:
    """One action for each environment, as `envs.step` takes them."""
    space = envs.single_action_space
    empty: Any = create_empty_array(space, envs.num_envs)
    return concatenate(space, actions, empty)


def _final_obs(info: Any, row: int) -> Any:
    """Where a same-step autoreset keeps the last observation of an episode."""
    if (obs := _entry(info, "final_obs", row)) is None:
        raise Fault("info lacks final_obs, which autoreset mode SAME_STEP must give")
    return obs


def _entry(info: Any, key: str, row: int | None = None) -> Any:
    """Of one environment, or of all. `info` is a dict of arrays, or else a list of dicts."""
    if not isinstance(info, Mapping):
        return [own.get(key) or {} for own in info] if row is None else info[row].get(key)
    if row is None or key not in info:
        return info.get(key)
    if f"_{key}" in info and not info[f"_{key}"][row]:
        return None
    if isinstance(info[key], Mapping):
        inner = (name for name in info[key] if not str(name).startswith("_"))
        return {name: _entry(info[key], name, row) for name in inner}
    return info[key][row]


def _has_mask_method(copy: gym.Env, _: None) -> bool:
    return mask_method(copy) is not None


def _mask_of(copy: gym.Env, acting: bool) -> Any:
    """At the end of an episode, the method need not work."""
    method = mask_method(copy)
    return method() if method and acting else None


def _prepare(envs: VectorEnv, seed: int) -> None:
    """Do what the vector's own `reset` leaves undone."""
    bare, seeds = envs.unwrapped, range(seed, seed + envs.num_envs)
    if isinstance(bare, AsyncVectorEnv):
        if not bare.shared_memory:
            # Its workers keep a pending autoreset across `reset`. An idle step uses that up.
            in_copies(bare, _idle)
            bare.step(bare.action_space.sample())
            in_copies(bare, _wake)
        in_copies(bare, _seed_process, seeds)
    seed_by_hand(envs, seed + envs.num_envs)
    in_copies(envs, seed_by_hand, seeds)


def _idle(copy: Any, _: None) -> None:
    copy.step = lambda action: (copy.observation_space.sample(), 0.0, False, False, {})


def _wake(copy: Any, _: None) -> None:
    del copy.step


def _seed_process(copy: gym.Env, seed: int) -> None:
    GlobalStream(seed).__enter__()  # For good, as the process is the copy's own.
