"""Whatever spaces a seed draws, a run trains, saves, loads, resumes and acts."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces

from fdiv_torch.spaces.structure import describe
from fdiv_torch.training import evaluate, load_policy
from tests.guess import Anything, run, stored

SIGNED = np.int8, np.int16, np.int32, np.int64
UNSIGNED = np.uint8, np.uint16, np.uint32, np.uint64
SHAPES = (), (1,), (3,), (2, 2), (1, 2, 1)


def draw(rng, depth, pictures=False):
    def pick(options):
        return options[rng.integers(len(options))]

    shape, whole = pick(SHAPES), pick(SIGNED + UNSIGNED)
    least = int(rng.integers(0 if whole in UNSIGNED else -9, 9))
    match rng.integers(9 if depth else 5):
        case 0:
            return spaces.Discrete(int(rng.integers(1, 5)), start=least, dtype=whole)
        case 1:
            counts = rng.integers(1, 4, shape or (2,))
            return spaces.MultiDiscrete(counts, whole, start=least + counts)
        case 2:
            return spaces.MultiBinary(pick([3, shape or 1]))
        case 3:
            real = pick([np.float16, np.float32, np.float64])
            low, high = pick([(least, least + 2.5), (-np.inf, np.inf), (least, np.inf), (1, 1)])
            return spaces.Box(low, high, shape, real)
        case 4 if pictures and rng.random() < 0.5:
            return spaces.Box(0, 255, pick([(8, 9), (2, 8, 8), (18, 17, 3)]), np.uint8)
        case 4:
            return spaces.Box(least, least + 5, shape, whole)
        case kind:
            parts = [draw(rng, depth - 1, pictures) for _ in range(rng.integers(1, 4))]
            keys = pick([["z", "a.b", "keys"], [2, 0, 1]])
            return (
                spaces.Tuple(parts) if kind < 7 else spaces.Dict([*zip(keys, parts, strict=False)])
            )


@pytest.mark.parametrize("seed", range(20))
def test_drawn_spaces(seed, tmp_path):
    rng = np.random.default_rng(seed)
    observations, actions = draw(rng, 2, pictures=True), draw(rng, 2)
    env = partial(Anything, observation_space=observations, action_space=actions)
    run(tmp_path, env, steps=32)
    assert [row["env_steps"] for row in run(tmp_path, env, resume=True)] == [64]
    assert evaluate(tmp_path, 1, env=env, deterministic=False)["mean_length"] == 4

    policy = load_policy(tmp_path)
    assert (policy.observation_space, policy.action_space) == (observations, actions)
    assert describe(policy.action_space) == describe(actions)
    state = policy.net.state_dict()
    assert not any(x.isnan().any() for x in state.values())
    torch.testing.assert_close(state, stored(tmp_path)["policy"], atol=0, rtol=0)
    observations.seed(seed)
    assert all(actions.contains(policy.act(observations.sample(), greedy)) for greedy in (1, 0))
