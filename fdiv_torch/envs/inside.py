"""Running a function on each copy inside Gymnasium's vector environments, in any process."""

import gc
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

_NAME = "fdiv_torch_runner"


def in_copies(
    envs: Any, function: Callable[[Any, Any], Any], values: Sequence[Any] | None = None
) -> list[Any]:
    """`function(copy, its value)` for each copy. Any other environment has none to reach.

    The function must be one that pickle can send.
    """
    bare = envs.unwrapped
    if isinstance(bare, SyncVectorEnv):
        return list(map(function, bare.envs, repeat(None) if values is None else values))
    if not isinstance(bare, AsyncVectorEnv):
        return []
    if not hasattr(bare, _NAME):
        bare.set_attr(_NAME, [_Runner(number) for number in range(bare.num_envs)])
        setattr(bare, _NAME, True)
    return list(bare.call(_NAME, function, values))


class _Runner:
    """An attribute of a copy in a worker. `call` does not pass it that copy, so it looks for it."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._copy: gym.Env | None = None

    def __call__(self, function: Callable[[Any, Any], Any], values: Sequence[Any] | None) -> Any:
        if self._copy is None:
            envs = (found for found in gc.get_objects() if gym.Env in type(found).__mro__)
            self._copy = next(env for env in envs if vars(env).get(_NAME) is self)
        return function(self._copy, None if values is None else values[self._number])
