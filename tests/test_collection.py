import numpy as np
import pytest
import torch

from fdiv_torch.config.settings import Config
from fdiv_torch.envs.making import vectorise
from fdiv_torch.training.collection import Collector
from fdiv_torch.training.policy import Policy
from tests.toys import Counter


def collect(restarts=False, **options):
    policy = Policy(Counter.observation_space, Counter.action_space, Config(model="mlp"))
    envs = vectorise([Counter(**options), Counter(length=2)])
    return Collector(envs, policy, np.random.default_rng(0), restarts, 0).collect(12)


@pytest.mark.parametrize("truncates", [False, True])
def test_ends_keep_their_true_last_observation(truncates):
    rollout = collect(truncates=truncates)
    batch = rollout.batch
    assert batch.obs[:, 1].tolist() == [0, 1, 2, 0, 1, 2, 0, 1, 0, 1, 0, 1]
    assert torch.equal(batch.next_obs, batch.obs + torch.tensor([0, 1]))
    assert batch.terminated.tolist() == [False, False, not truncates] * 2 + [False, True] * 3
    assert sorted(rollout.lengths) == [2, 2, 2, 3, 3]
    assert sum(rollout.returns) == batch.reward.sum()


def test_average_reward_goes_on_from_the_restart():
    batch = collect(restarts=True, truncates=True).batch
    assert batch.next_obs[:, 1].tolist() == [1, 2, 3, 1, 2, 3, 1, 0, 1, 0, 1, 0]
    assert not batch.terminated.any()


def test_environments_have_their_own_random_streams():
    assert len(collect().batch.obs[:, 0].unique()) == 5  # A tag for each episode.
