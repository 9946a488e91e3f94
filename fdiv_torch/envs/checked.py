"""One environment, whose every answer is checked and put in one form."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from fdiv_torch.envs.actions import Actions
from fdiv_torch.envs.reading import Fault, Reader
from fdiv_torch.envs.spaces import MASK, has_mask

_OLD_API = (
    "the environment follows the old Gym API ({}): reset(*, seed=None, options=None) must return "
    "(obs, info), and step (obs, reward, terminated, truncated, info)"
)
_OLD_SIGNS = r"values to unpack \(expected [25]\b|reset\(\) got an unexpected keyword argument"
_MOMENTS = "mean", "var", "count"

Statistics = list[dict[str, Any]]


class CheckedEnv:
    """After `reset` or `step`, `obs` has the parts of the observation and `mask` what is legal."""

    obs: list[np.ndarray]
    mask: np.ndarray | None

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self._read, self._actions = Reader(env.observation_space), Actions(env.action_space)
        self._keyed = has_mask(env.observation_space)
        methods = (getattr(layer, "action_masks", None) for layer in layers(env))
        self._method = next(filter(callable, methods), None) if self._actions.choices else None

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:  # Environments draw from their own spaces too.
            for space in (self.env.unwrapped.observation_space, self.env.unwrapped.action_space):
                space.seed(seed)
        try:
            answer = self.env.reset() if seed is None else self.env.reset(seed=seed)
        except (TypeError, ValueError) as error:
            _blame_old_api(error)
            raise
        if not (isinstance(answer, tuple | list) and len(answer) == 2 and _is_info(answer[1])):
            raise Fault(_OLD_API.format("reset returned no info"))
        self._observe(*answer, acting=True)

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
            truncated = done and isinstance(info, Mapping) and info.get("TimeLimit.truncated")
            terminated = done and not truncated
        reward = float(reward) if isinstance(reward, float) else _number("reward", reward)
        if not math.isfinite(reward):
            raise Fault("reward is NaN or infinite")
        try:
            terminated, truncated = bool(terminated), bool(truncated)
        except (ValueError, RuntimeError):
            raise Fault("terminated and truncated must each be one boolean") from None
        self._observe(obs, info, acting=not (terminated or truncated))
        return reward, terminated, truncated

    def _observe(self, obs: Any, info: Any, acting: bool) -> None:
        self.obs, self.mask = self._read(obs), None
        if not acting:  # At the end of an episode, nothing need be legal.
            return
        given = info.get(MASK) if info and isinstance(info, Mapping) else None
        if given is not None or self._keyed or self._method:
            shown = obs[MASK] if self._keyed else None
            self.mask = self._actions.mask(given, shown, self._method and self._method())

    def statistics(self) -> Statistics:
        """What wrappers such as NormalizeObservation have learned, as plain data."""
        return [
            {name: np.asarray(getattr(moments, name)).tolist() for name in _MOMENTS}
            for _, moments in running_moments(self.env)
        ]

    def restore(self, statistics: Statistics, frozen: bool = False) -> None:
        """Give such wrappers their `statistics` back. If `frozen`, they learn no more."""
        for (layer, moments), stored in zip(running_moments(self.env), statistics, strict=False):
            for name in _MOMENTS:
                like = np.asarray(getattr(moments, name))
                setattr(moments, name, np.asarray(stored[name], np.result_type(like, np.float32)))
            if frozen:
                with suppress(AttributeError):
                    layer.update_running_mean = False


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def running_moments(env: gym.Env) -> list[tuple[Any, Any]]:
    """Each normalising wrapper, with its running mean and variance."""
    found = [(w, vars(w).get(name)) for w in layers(env) for name in ("obs_rms", "return_rms")]
    return [(w, moments) for w, moments in found if all(hasattr(moments, m) for m in _MOMENTS)]


def _is_info(info: Any) -> bool:
    return info is None or isinstance(info, Mapping)


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else np.asarray(value).item() + 0)
    except (TypeError, ValueError, RuntimeError):
        raise Fault(f"{name} must be one number, not {value!r:.80}") from None


def _blame_old_api(error: Exception) -> None:
    """Raise a Fault if one of Gymnasium's wrappers, or our own call, tripped over an old habit."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    module = last.tb_frame.f_globals.get("__name__", "") if last else ""
    if module.startswith(("gymnasium.", __name__)) and re.search(_OLD_SIGNS, str(error)):
        raise Fault(_OLD_API.format(error)) from error
