"""A few huge values, early in a run, must not stop the learning of everything else."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from fdiv_torch.models import Normalizer
from fdiv_torch.training import train


class Levers(gym.Env):
    """A light shows which of the first three levers pays 1. An episode has five pulls."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (3,)), spaces.Discrete(3)

    def look(self):
        self.right = int(self.np_random.integers(3))
        return np.float32(np.eye(3)[self.right] + self.np_random.normal(0, 0.1, 3))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pulls = 0
        return self.look(), {}

    def step(self, action):
        reward, self.pulls = float(action == self.right), self.pulls + 1
        return self.look(), reward, self.pulls == 5, False, {}


def learns(env, tmp_path, steps):
    rewards = []

    def done(row):
        rewards.append(row["mean_reward"])
        return 0.8 < rewards[-1] <= 1

    train(env=env, steps=steps, out=tmp_path / "run", progress=False, callback=done)
    return 0.8 < rewards[-1] <= 1


@pytest.mark.parametrize(("fine", "ends"), [(-1e5, True), (-1e9, False)])
def test_a_lever_with_a_huge_fine(fine, ends, tmp_path):
    class Crash(Levers):
        action_space = spaces.Discrete(4)

        def step(self, action):
            return (self.look(), fine, ends, False, {}) if action == 3 else super().step(action)

    assert learns(Crash, tmp_path, 30_000)


def test_a_huge_fine_where_no_episode_terminates(tmp_path):
    class Endless(Levers):
        action_space = spaces.Discrete(4)

        def step(self, action):
            obs, reward, over, *_ = super().step(action)
            return obs, -1e9 if action == 3 else reward, False, over, {}

    assert learns(Endless, tmp_path, 30_000)


@pytest.mark.parametrize(
    ("size", "moments"), [(5e6, (10, 100, 300)), (-1e12, range(0, 500, 25)), (1e4, (0, 600, 1200))]
)
def test_glitches_of_the_reward(size, moments, tmp_path):
    clock = itertools.count()

    def glitch(reward):
        return size if next(clock) in moments else reward

    with pytest.warns(UserWarning, match="in case it is a glitch"):
        assert learns(lambda: gym.wrappers.TransformReward(Levers(), glitch), tmp_path, 30_000)


@pytest.mark.parametrize(("code", "readings"), [(9e8, 1), (-9999, 40), (1e30, 100)])
def test_a_sensor_whose_first_readings_are_placeholders(code, readings, tmp_path):
    class Cold(Levers):
        read = 0

        def look(self):
            reading, self.read = super().look(), self.read + 1
            return reading if self.read > readings else np.full(3, code, np.float32)

    assert learns(Cold, tmp_path, 20_000)


def test_statistics_keep_a_sparse_signal_and_outlast_a_policy_that_holds_still():
    normalizer, rows = Normalizer(2), torch.randn(500, 2)
    rows[:, 1] *= torch.rand(500) < 0.05
    for _ in range(6):
        normalizer.update(rows)
    assert normalizer.std.tolist() == pytest.approx(rows.std(0).tolist(), rel=0.1)
    normalizer.update(1e-4 * rows)
    assert normalizer.std[0] > 0.8


def test_a_long_tail_is_no_glitch():
    normalizer, rows = Normalizer(3), torch.randn(2000, 3) * 10 ** (-4 * torch.rand(2000, 1) ** 0.3)
    normalizer.update(rows)
    assert normalizer.std.tolist() == pytest.approx(rows.std(0).tolist(), rel=0.5)
