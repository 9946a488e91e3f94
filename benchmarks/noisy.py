"""Tasks with noisy rewards and a known best return, most in episodes of 20 steps."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Task(gym.Env):
    observation_space = spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return self.draw(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        reward = float(self.pay(action))
        return self.draw(), reward, False, False, {}

    def draw(self) -> np.ndarray:
        self.state = self.np_random.uniform(-1, 1, 2).astype(np.float32)
        return self.state

    def pay(self, action: Any) -> float:
        raise NotImplementedError


class Lottery(Task):
    """A sure 1, or 8 with probability 1/16. The best return is 20."""

    action_space = spaces.Discrete(2)

    def pay(self, action: Any) -> float:
        return 1 if action == 0 else 8 * (self.np_random.random() < 1 / 16)


class Stake(Task):
    """Stake a share on a noisy bet whose edge shows in the state. The best return is 1.5."""

    action_space = spaces.Box(0, 1, (1,), np.float32)

    def __init__(self, noise: float = 1.0) -> None:
        self.noise = noise

    def pay(self, action: Any) -> float:
        luck = self.noise * self.np_random.normal()
        return np.clip(action[0], 0, 1) * (0.3 * self.state[0] + luck)


class Trap(Task):
    """Two actions differ by 1, by the sign of the state. A third costs 1,000. The best is 20."""

    action_space = spaces.Discrete(3)

    def pay(self, action: Any) -> float:
        return -1000 if action == 2 else float(action == (self.state[0] > 0))


class Fine(Trap):
    """`Trap`, with a fine of a billion."""

    def pay(self, action: Any) -> float:
        return -1e9 if action == 2 else super().pay(action)


class Dial(Task):
    """One step, which costs the distance of the action from twice the state. The best is 0."""

    action_space = spaces.Box(-5, 5, (1,), np.float32)

    def pay(self, action: Any) -> float:
        return -abs(action[0] - 2 * self.state[0])


gym.register("benchmarks/Dial-v0", Dial, max_episode_steps=1)
for task in (Lottery, Stake, Trap, Fine):
    gym.register(f"benchmarks/{task.__name__}-v0", task, max_episode_steps=20)
