"""Small environments, each with one awkward habit. Ids work as `tests.toys:Counter-v0`."""

import os

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Counter(gym.Env):
    """Shows [episode's tag, steps so far] in one reused array, and ends after `length` steps."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, length=3, truncates=False, fault=None, fault_at=0):
        self.length, self.truncates, self.fault, self.fault_at = length, truncates, fault, fault_at
        self.obs, self.steps = np.zeros(2, np.float32), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs[:] = self.np_random.random(), 0
        return self.obs, {}

    def step(self, action):
        self.obs[1] += 1
        self.steps += 1
        over, reward, info = bool(self.obs[1] == self.length), float(action), {}
        match self.fault if self.steps == self.fault_at else None:
            case "reward":
                reward = np.nan
            case "observation":
                self.obs[0] = np.inf
            case "action_mask":
                info = {"action_mask": np.zeros(2, np.int8)}
            case int(signal):
                os.kill(os.getpid(), signal)
        return self.obs, reward, over and not self.truncates, over and self.truncates, info


class Spaces(gym.Env):
    """Any spaces. It pays the action itself, so the largest is the best."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return self.observation_space.sample(), float(np.sum(action)), True, False, {}


class Masked(gym.Env):
    """State s forbids action s, and action a pays a."""

    observation_space = action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(3))
        return self.state, {"action_mask": (np.arange(3) != self.state).astype(np.int8)}

    def step(self, action):
        assert action != self.state
        obs, info = self.reset()
        return obs, float(action), False, self.np_random.random() < 0.2, info


class Fragile(Counter):
    """Raises, or kills its process, in the run with seed 1 and no other."""

    def __init__(self, crash=False):
        super().__init__()
        self.crash = crash

    def reset(self, *, seed=None, options=None):
        if seed == FRAGILE_SEED:
            os._exit(1) if self.crash else {}["boom"]
        return super().reset(seed=seed)


FRAGILE_SEED = np.random.default_rng(1).integers(2**31)  # The first that a run with seed 1 draws.

gym.register("Counter-v0", Counter, disable_env_checker=True)
gym.register("Fragile-v0", Fragile, disable_env_checker=True)
