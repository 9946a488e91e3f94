"""Tasks that need memory."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

THRESHOLDS = {"benchmarks/CartPoleNoVel-v1": 475, "benchmarks/PendulumNoVel-v1": -300}


def without_velocities(env_id: str, kept: list[int]) -> gym.Env:
    env = gym.make(env_id)
    space = spaces.Box(env.observation_space.low[kept], env.observation_space.high[kept])
    return gym.wrappers.TransformObservation(env, lambda obs: obs[kept], space)


class Cue(gym.Env):
    """Shows one of two cues once, and `delay` steps later pays 1 for naming it."""

    observation_space, action_space = spaces.Box(-1, 1, (2,), np.float32), spaces.Discrete(2)

    def __init__(self, delay: int = 20) -> None:
        self.delay = delay

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        asked, self.time = self.time == self.delay, self.time + 1
        obs = np.float32([0, self.time == self.delay])
        return obs, float(asked and action == self.cue), asked, False, {}


gym.register("benchmarks/Cue-v0", Cue)
for name, kept in (("CartPole", [0, 2]), ("Pendulum", [0, 1])):
    kwargs = {"env_id": f"{name}-v1", "kept": kept}
    gym.register(f"benchmarks/{name}NoVel-v1", without_velocities, kwargs=kwargs)
