"""Copies of an environment, stepped together in this process.

Gymnasium's vector environments cannot serve here. They fail on what some `info` holds, cast
observations in silence, pass options to `reset`, and need a process for every copy.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from fdiv_torch.envs.checked import CheckedEnv, Statistics
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.validation import Fault

# Swapping the global generators costs more than a cheap step, so it ends for a copy that has made
# no use of them in this many calls.
_WATCHED_CALLS = 16


class Outcome(NamedTuple):
    """One copy's step. `obs` and `mask` are for the next action, and so follow any reset."""

    next_obs: list[np.ndarray]
    reward: float
    terminated: bool
    truncated: bool
    obs: list[np.ndarray]
    mask: np.ndarray | None


def make_copy(recipe: Recipe, seed: int, number: int, **options: bool) -> gym.Env:
    """Copy `number` of the run with `seed`. Only the first may open a window."""
    with GlobalStream(hash((seed, number)) % 2**63):
        return recipe.make(window=number == 0, **options)


class Copies:
    """The copies with these `numbers`, each reset as soon as its episode ends.

    Each has global generators of its own, so that results do not depend on which process holds it.
    """

    def __init__(
        self, recipe: Recipe, seed: int, numbers: range, first: gym.Env | None = None
    ) -> None:
        envs = [] if first is None else [first]
        with ExitStack() as stack:
            for number in numbers[len(envs) :]:
                envs.append(stack.enter_context(closing(make_copy(recipe, seed, number))))
            self._envs, self._numbers = [CheckedEnv(env) for env in envs], numbers
            self.close = stack.pop_all().close

    def reset(self, seeds: Sequence[int], steps: int, statistics: Statistics) -> list[Outcome]:
        """Start every copy, in a run that has taken `steps` steps."""
        self._streams, self._calls = [GlobalStream(seed) for seed in seeds], 0
        for env in self._envs:
            env.restore(statistics)
        return self._each(_reset, seeds, lambda number: steps)

    def step(self, actions: Sequence[Any], steps: int) -> list[Outcome]:
        """Give each copy its action."""
        return self._each(_step, actions, lambda number: steps + number + 1)

    def statistics(self) -> Statistics:
        """Those of the first copy's wrappers."""
        return self._envs[0].statistics()

    def _each(
        self,
        call: Callable[[CheckedEnv, Any], Outcome],
        values: Sequence[Any],
        step_of: Callable[[int], int],
    ) -> list[Outcome]:
        self._calls += 1
        watched, outcomes = self._calls <= _WATCHED_CALLS, list[Outcome]()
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
        return outcomes


def _reset(env: CheckedEnv, seed: int) -> Outcome:
    env.reset(seed)
    return Outcome(env.obs, 0.0, False, False, env.obs, env.mask)


def _step(env: CheckedEnv, action: Any) -> Outcome:
    reward, terminated, truncated = env.step(action)
    last = env.obs
    if terminated or truncated:
        env.reset()
    return Outcome(last, reward, terminated, truncated, env.obs, env.mask)
