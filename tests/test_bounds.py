"""Bounds and orders of keys that say nothing about the task."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from fdiv_torch.training import evaluate, load_policy, train


class Dial(gym.Env):
    """One step, which pays the more, the nearer the action is to `base + slope * obs`."""

    observation_space = spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, low=-5.0, high=5.0, base=0.0, slope=2.0, reach=1.0):
        self.action_space = spaces.Box(low, high, (1,), np.float32)
        self.observation_space = spaces.Box(-reach, reach, (1,), np.float32)
        self.base, self.slope = base, slope

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.obs, {}

    def step(self, action):
        miss = abs(float(action[0]) - self.base - self.slope * float(self.obs[0]))
        return self.obs, -miss, True, False, {}


@pytest.mark.parametrize(
    "dial", [{}, {"low": 0, "high": 500, "base": 200, "slope": -50}], ids=["small", "large"]
)
def test_the_noise_narrows_as_fast_as_a_task_allows(dial, tmp_path):
    env = Dial(**dial)
    train(env=lambda: Dial(**dial), steps=12_000, out=tmp_path, progress=False)
    obs = np.linspace(-0.9, 0.9, 19, dtype=np.float32)[:, None]
    miss = np.abs(load_policy(tmp_path).predict(obs) - env.base - env.slope * obs).mean()
    assert miss < 0.01 * (env.action_space.high - env.action_space.low)


@pytest.mark.parametrize(("low", "high"), [(-1e6, 1e6), (0, np.inf), (-np.inf, np.inf), (-3e38, 0)])
def test_action_bounds_that_stand_for_no_bound_get_a_warning(low, high, tmp_path):
    with pytest.warns(UserWarning, match="bounds .* are loose.*declare the range"):
        train(env=lambda: Dial(low, high), steps=64, out=tmp_path, progress=False)


def test_evaluation_where_only_the_observation_bounds_differ(tmp_path):
    """The same task that declares wider observation bounds gives the same returns."""
    run = train(env=Dial, steps=1024, out=tmp_path / "run", progress=False)["out"]
    wanted = evaluate(run, env=Dial)["returns"]
    assert evaluate(run, env=lambda: Dial(reach=2.0))["returns"] == pytest.approx(wanted)


def test_evaluation_where_only_the_order_of_dict_keys_differs(tmp_path):
    """The same task that lists its two keys the other way round gives the same returns."""

    def make(*keys):
        box = spaces.Box(-1, 1, (1,), np.float32)
        space = spaces.Dict([(key, box) for key in keys])
        return gym.wrappers.TransformObservation(Dial(), lambda x: {"a": x, "b": x * x}, space)

    run = train(env=lambda: make("a", "b"), steps=1024, out=tmp_path / "run", progress=False)["out"]
    wanted = evaluate(run, env=lambda: make("a", "b"))["returns"]
    assert evaluate(run, env=lambda: make("b", "a"))["returns"] == pytest.approx(wanted)
