"""Copies of an environment, stepped together in this process.

Gymnasium's vector environments cannot serve for a user's single one. They fail on what some `info`
holds, cast observations in silence, pass options to `reset`, and need a process for every copy.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any

import gymnasium as gym
import numpy as np

from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.protocol import Statistics, Step, View, stack_masks
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.envs.wrappers import restore, statistics_of
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.validation import Fault

# Swapping the global generators costs more than a cheap step, so it ends for a copy that has made
# no use of them in this many calls.
_WATCHED_CALLS = 16


_Outcome = tuple[list[np.ndarray], float, bool, bool]  # The first four of `Step`, for one copy.


def make_copy(recipe: Recipe, seed: int, number: int, **options: bool) -> gym.Env:
    """Copy `number` of the run with `seed`. Only the first may open a window."""
    with GlobalStream(hash((seed, number)) % 2**63):
        return recipe.make(window=number == 0, **options)


class Copies:
    """`Environments`: the copies with these `numbers`, each reset as soon as its episode ends.

    Each has global generators of its own, so that results do not depend on which process holds it.
    """

    def __init__(
        self, recipe: Recipe, view: View, seed: int, numbers: range, first: gym.Env | None = None
    ) -> None:
        envs = [] if first is None else [first]
        with ExitStack() as stack:
            for number in numbers[len(envs) :]:
                envs.append(stack.enter_context(closing(make_copy(recipe, seed, number))))
            self._envs, self._numbers = [CheckedEnv(env, view) for env in envs], numbers
            self.close = stack.pop_all().close

    def reset(self, seeds: Sequence[int], steps: int, statistics: Statistics) -> Step:
        self._streams, self._calls = [GlobalStream(seed) for seed in seeds], 0
        for env in self._envs:
            restore(env.env, statistics)
        return self._each(_reset, seeds, lambda number: steps)

    def step(self, actions: Sequence[Any], steps: int) -> Step:
        return self._each(_step, actions, lambda number: steps + number + 1)

    def statistics(self) -> Statistics:
        return statistics_of(self._envs[0].env)

    def _each(
        self,
        call: Callable[[CheckedEnv, Any], _Outcome],
        values: Sequence[Any],
        step_of: Callable[[int], int],
    ) -> Step:
        self._calls += 1
        watched, outcomes = self._calls <= _WATCHED_CALLS, list[_Outcome]()
        try:
            for env, stream, value in zip(self._envs, self._streams, values, strict=True):
                if watched or stream.used:
                    with stream:
                        outcomes.append(call(env, value))
                else:
                    outcomes.append(call(env, value))
        except Fault as fault:
            number = self._numbers[len(outcomes)]
            raise RunError(f"{fault} at step {step_of(number)} (environment {number})") from fault
        next_obs, reward, terminated, truncated = zip(*outcomes, strict=True)
        obs = last = _stacked(next_obs)
        if True in terminated or True in truncated:
            obs = _stacked([env.obs for env in self._envs])
        mask = stack_masks([env.mask for env in self._envs])
        info, valid = np.array([env.info for env in self._envs]), np.ones(len(outcomes), bool)
        ends = np.array(terminated), np.array(truncated)
        return Step(last, np.array(reward), *ends, obs, mask, info, valid)


def _stacked(observations: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.array(part) for part in zip(*observations, strict=True)]


def _reset(env: CheckedEnv, seed: int) -> _Outcome:
    env.reset(seed)
    return env.obs, 0.0, False, False


def _step(env: CheckedEnv, action: Any) -> _Outcome:
    reward, terminated, truncated = env.step(action)
    last = env.obs
    if terminated or truncated:
        env.reset()
    return last, reward, terminated, truncated
