"""One environment, whose every answer is checked and put in one form."""

import copy
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from fdiv_torch.envs.protocol import SUCCESS, View, no_info
from fdiv_torch.envs.wrappers import layers, mask_method, observes_mask, warn_of_hidden_mask
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.structure import MASK, has_mask
from fdiv_torch.spaces.validation import Fault, Reader

_OLD_API = (
    "the environment follows the old Gym API ({}): reset(*, seed=None, options=None) must return "
    "(obs, info), and step (obs, reward, terminated, truncated, info)"
)
_OLD_SIGNS = r"values to unpack \(expected [25]\b|unexpected keyword argument '(seed|options)'"
_SPACES = "observation_space", "action_space", "single_observation_space", "single_action_space"


class CheckedEnv:
    """After `reset` or `step`, `obs` has the parts of the observation and `mask` what is legal.

    After `step`, `info` has the values of the view's `info_keys`.
    """

    obs: list[np.ndarray]
    mask: np.ndarray | None

    def __init__(self, env: gym.Env, view: View | None = None) -> None:
        view = view or View((env.observation_space, env.action_space))
        self.env, self._keys = env, view.info_keys
        self.info = self._no_info = no_info(view)
        self._read, self._actions = Reader(view.spaces[0]), Actions(view.spaces[1])
        self._keyed = has_mask(env.observation_space)
        self._method = mask_method(env) if self._actions.choices else None
        self._mask_hidden = bool(self._actions.choices) and not self._keyed and observes_mask(env)

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            seed_by_hand(self.env, seed)
        try:
            answer = self.env.reset() if seed is None else self.env.reset(seed=seed)
        except (TypeError, ValueError) as error:
            _blame_old_api(error)
            raise
        if not (isinstance(answer, tuple | list) and len(answer) == 2 and _is_info(answer[1])):
            raise Fault(_OLD_API.format("reset returned no info"))
        self._observe(*answer, acting=True)
        if self._mask_hidden and self.mask is None:
            warn_of_hidden_mask()

    def step(self, action: Any) -> tuple[float, bool, bool]:
        """The reward, and whether the episode was terminated or truncated."""
        try:
            answer = self.env.step(action)
        except ValueError as error:
            _blame_old_api(error)
            raise
        try:
            obs, reward, terminated, truncated, info = answer
        except (TypeError, ValueError):
            if not (isinstance(answer, tuple | list) and len(answer) == 4):
                raise Fault(f"step must return five values, not {answer!r:.80}") from None
            obs, reward, done, info = answer  # The old Gym API.
            cut = isinstance(info, Mapping) and info.get("TimeLimit.truncated")
            terminated, truncated = (False, done) if cut else (done, False)
        reward = float(reward) if isinstance(reward, (float, int)) else _number("reward", reward)
        if not math.isfinite(reward):
            raise Fault("reward is NaN or infinite")
        if not (terminated is truncated is False):
            terminated, truncated = _flag("terminated", terminated), _flag("truncated", truncated)
        self._observe(obs, info, acting=not (terminated or truncated))
        self.info = self._no_info
        if info and isinstance(info, Mapping):
            self.info = [info_number(key, info.get(key)) for key in self._keys]
        return reward, terminated, truncated

    def _observe(self, obs: Any, info: Any, acting: bool) -> None:
        self.obs, self.mask = self._read(obs), None
        if not acting:  # At the end of an episode, nothing need be legal.
            return
        given = info.get(MASK) if info and isinstance(info, Mapping) else None
        if given is not None or self._keyed or self._method:
            shown = obs[MASK] if self._keyed else None
            self.mask = self._actions.mask(given, shown, self._method and self._method())


def info_number(key: str, value: Any) -> float:
    """An entry of `info`, or NaN for None."""
    if value is None:
        return math.nan
    try:
        return _number(f"info[{key!r}]", value)
    except Fault:
        if key == SUCCESS:  # Nobody asked for it, so it must not stop a run.
            return math.nan
        raise


def seed_by_hand(env: Any, seed: int) -> None:
    """Seed what `reset` may not: the spaces, and `np_random` if the seed is never passed on."""
    rng, bare = np.random.default_rng([seed, 1]), env.unwrapped
    if isinstance(bare.np_random, np.random.Generator):
        bare.np_random = np.random.default_rng(seed)
    for name in _SPACES:
        holders = [layer for layer in layers(env) if hasattr(layer, name)]
        for space in {id(getattr(h, name)): getattr(h, name) for h in holders}.values():
            space.seed(int(rng.integers(2**31)))
        with suppress(AttributeError):  # A class's space would be one stream for all its copies.
            setattr(bare, name, copy.deepcopy(getattr(bare, name)))


def _is_info(info: Any) -> bool:
    return info is None or isinstance(info, Mapping)


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else np.asarray(value).item() + 0)
    except (TypeError, ValueError, RuntimeError):
        raise Fault(f"{name} must be one number, not {value!r:.80}") from None


def _flag(name: str, value: Any) -> bool:
    """Python's own `bool` would take [False] for true."""
    if isinstance(value, bool | np.bool_) or value is None:
        return bool(value)
    try:
        return bool(_number(name, value))
    except Fault:
        raise Fault(f"{name} must be one boolean, not {value!r:.80}") from None


def _blame_old_api(error: Exception) -> None:
    """Raise a Fault if one of Gymnasium's wrappers, or our own call, tripped over an old habit."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    module = last.tb_frame.f_globals.get("__name__", "") if last else ""
    if module.startswith(("gymnasium.", __name__)) and re.search(_OLD_SIGNS, str(error)):
        raise Fault(_OLD_API.format(error)) from error
