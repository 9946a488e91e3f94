import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from fdiv_torch.envs import TabularModel

# The uniform policy's average reward and the optimum, from a separate implementation.
KNOWN = {
    "fdiv/Chain-v0": (1.03906, 4.50467),
    "fdiv/CliffWalking-v0": (-1.81442, 88 / 13),
    "fdiv/FrozenLake-v0": (0.00182, 0.11547),
}


@pytest.mark.parametrize("name", KNOWN)
def test_check_env_and_exact_figures(name):
    env = gym.make(name)
    check_env(env.unwrapped, skip_render_check=True)
    model = TabularModel(env)
    assert (model.uniform, model.optimum) == pytest.approx(KNOWN[name], abs=1e-5)


def test_the_model_describes_what_step_does():
    env = gym.make("fdiv/Chain-v0")
    env.reset(seed=0)
    mean = np.mean([env.step(0)[1] for _ in range(50_000)])
    model, forward = TabularModel(env), np.tile([1.0, 0], (8, 1))
    assert model.average_reward(forward) == pytest.approx(mean, abs=0.2)
    assert model.score(forward) == pytest.approx(1)


def test_a_policy_that_never_leaves_the_start():
    left = np.tile([0, 0, 0, 1.0], (48, 1))
    assert TabularModel(gym.make("fdiv/CliffWalking-v0")).average_reward(left) == pytest.approx(-1)


def test_a_wrapper_hides_the_model():
    with pytest.raises(ValueError, match="wrapper"):
        TabularModel(gym.wrappers.TransformReward(gym.make("fdiv/Chain-v0"), abs))
