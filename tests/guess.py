"""An environment whose every part a test can replace, and runs that cost next to nothing."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from fdiv_torch.training import train

TINY = {"steps": 64, "iteration_steps": 32, "num_envs": 2, "progress": False}
TINY |= {"hidden": (8,), "critic_steps": 2, "policy_steps": 2}
FLAGS = [f"--{key}=2" for key in ("num-envs", "critic-steps", "policy-steps")]
FLAGS += ["--steps=64", "--iteration-steps=32", "--hidden=8"]
GUESS = "tests.guess:Guess-v0"
LEARNS = {"steps": 768, "iteration_steps": 128, "policy_steps": 20, "policy_lr": 0.02, "gamma": 0}


class Guess(gym.Env):
    """Shows a cue, 0 or 1, and pays `prize` for the equal action. Keywords replace any part."""

    observation_space = spaces.Box(-1, 2, (1,))
    action_space = spaces.Discrete(2)
    length, prize = 4, 1.0

    def __init__(self, **parts):
        vars(self).update(parts)

    def show(self, cue):
        return np.float32([cue + self.np_random.uniform(-0.1, 0.1)])

    def pay(self, cue, action):
        return self.prize * float(action == cue)

    def info(self, cue):
        return {}

    def ends(self, over):
        return over, False

    def draw(self):
        self.cue = int(self.np_random.integers(2))
        return self.show(self.cue)

    def reset(self, *, seed=None, options=None):
        assert not options
        super().reset(seed=seed)
        self.time = 0
        return self.draw(), self.info(self.cue)

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = self.pay(self.cue, action)
        self.time += 1
        return self.draw(), reward, *self.ends(self.time == self.length), self.info(self.cue)


class Anything(Guess):
    """Shows samples of any space, and pays at random."""

    def show(self, cue):
        return self.observation_space.sample()

    def pay(self, cue, action):
        return self.np_random.random()


class Encoder(nn.Module):
    """As users write them: with `len`, dropout and batch statistics."""

    def __init__(self, space, width=6, activation=nn.Tanh):
        super().__init__()
        first = nn.Linear(spaces.flatdim(space), width)
        self.layers = nn.Sequential(first, nn.BatchNorm1d(width), activation(), nn.Dropout())

    def forward(self, obs):
        assert obs.dtype == torch.float32 and not self.training
        return self.layers(obs.view(len(obs), -1))


def run(out, env=GUESS, **settings):
    """Train, and return the rows of metrics without their times."""
    rows = []
    train(env=env, out=out, callback=rows.append, **TINY | settings)
    return [{key: value for key, value in row.items() if "second" not in key} for row in rows]


def stored(folder, name="checkpoint.pt"):
    return torch.load(folder / name, weights_only=True)


gym.register("Guess-v0", Guess)
