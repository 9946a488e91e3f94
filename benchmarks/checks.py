"""The share of a CartPole run that goes on checking what the environment returns.

Whole runs vary by more than that share. So recorded answers are replayed with the checks, and with
only the copy of each observation that any collector needs, and the difference is set beside a run.
"""

import tempfile
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import in_turn
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.training import train

STEPS = 20_000


class Replay(gym.Env):
    """Gives CartPole's answers to random actions, at next to no cost."""

    def __init__(self) -> None:
        env = gym.make("CartPole-v1")
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.first, self.answers = env.reset(seed=0), []
        for action in np.random.default_rng(0).integers(2, size=STEPS):
            self.answers.append(answer := env.step(action))
            if answer[2]:
                env.reset()

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.first

    def step(self, action: int) -> Any:
        return self.answers[action]


def checked(env: CheckedEnv) -> None:
    for step in range(STEPS):
        if env.step(step)[1]:
            env.reset()


def unchecked(env: Replay) -> None:
    for step in range(STEPS):
        obs, _, terminated, _, _ = env.step(step)
        obs.copy()
        if terminated:
            env.reset()[0].copy()


def run() -> None:
    with tempfile.TemporaryDirectory() as out:
        train(env="CartPole-v1", steps=STEPS, out=out, progress=False)


if __name__ == "__main__":
    env = Replay()
    works = partial(checked, CheckedEnv(env)), partial(unchecked, env), run
    with_checks, without, whole = in_turn(*works, repeats=3)
    cost = with_checks - without
    print(f"Checks: {cost / STEPS * 1e6:.1f} µs a step, {cost / whole:.1%} of a {whole:.1f} s run")
