"""One watch on the episodes of either side of a comparison."""

import math
import time
from statistics import fmean
from typing import Any

import gymnasium as gym

WINDOW = 20  # Episodes.


class Reached(Exception):
    """Ends a run at the very step that meets the threshold."""


class Referee:
    """Makes the environments of a run.

    Attributes:
        stepping: the seconds spent inside `env.step`.
        curve: at the end of each episode, the steps so far and the mean of the last returns.
        moments: the clock at each of those.
    """

    def __init__(self, env_id: str, threshold: float = math.inf, **options: Any) -> None:
        self.env_id, self.threshold, self.steps, self.stepping = env_id, threshold, 0, 0.0
        self.options = options
        self.returns: list[float] = []
        self.moments: list[float] = []
        self.curve: list[tuple[int, float]] = []

    def make(self) -> gym.Env:
        return Watched(gym.make(self.env_id, **self.options), self)


class Watched(gym.Wrapper):
    def __init__(self, env: gym.Env, referee: Referee) -> None:
        super().__init__(env)
        self.referee, self.total = referee, 0.0

    def step(self, action: Any) -> Any:
        referee, start = self.referee, time.perf_counter()
        _, reward, terminated, truncated, _ = outcome = self.env.step(action)
        referee.stepping += time.perf_counter() - start
        referee.steps += 1
        self.total += float(reward)
        if terminated or truncated:
            referee.returns.append(self.total)
            self.total, last = 0.0, referee.returns[-WINDOW:]
            referee.moments.append(time.perf_counter())
            referee.curve.append((referee.steps, fmean(last)))
            if len(last) == WINDOW and fmean(last) >= referee.threshold:
                raise Reached
        return outcome
