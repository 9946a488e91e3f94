import numpy as np
import pytest
import torch

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.copies import Copies
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.protocol import View
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.in_numpy import in_numpy
from fdiv_torch.training.acting import Acting
from fdiv_torch.training.rollout import Collector
from tests.toys import Counter

pytestmark = pytest.mark.filterwarnings("ignore:gamma = 1")


def collect(restarts=False, **options):
    """Six steps of two copies, the second with episodes of two steps."""
    policy = Policy(Counter.observation_space, Counter.action_space, Config(model="mlp"))
    copies = Copies(
        Recipe(Counter, {"length": 2}), View(policy.spaces), 0, range(2), Counter(**options)
    )
    collector = Collector(copies, 2, Acting(policy), np.random.default_rng(0), restarts, 0, [])
    return collector.collect(12, lambda steps: None)


def by_copy(column):
    return column.view(6, 2).T.flatten().tolist()


@pytest.mark.parametrize("truncates", [False, True])
def test_ends_keep_their_true_last_observation(truncates):
    batch, *_, episodes = collect(truncates=truncates)
    assert by_copy(batch.obs[:, 1]) == [0, 1, 2, 0, 1, 2, 0, 1, 0, 1, 0, 1]
    assert torch.equal(batch.next_obs, batch.obs + torch.tensor([0, 1]))
    assert by_copy(batch.terminated) == [False, False, not truncates] * 2 + [False, True] * 3
    assert by_copy(batch.truncated) == [False, False, truncates] * 2 + [False] * 6
    returns, lengths, _ = zip(*episodes, strict=True)
    assert sorted(lengths) == [2, 2, 2, 3, 3] and sum(returns) == batch.reward.sum()


def test_average_reward_goes_on_from_the_restart():
    batch = collect(restarts=True, truncates=True).batch
    assert by_copy(batch.next_obs[:, 1]) == [1, 2, 3, 1, 2, 3, 1, 0, 1, 0, 1, 0]
    assert not batch.terminated.any()


def test_environments_have_their_own_random_streams():
    assert len(collect().batch.obs[:, 0].unique()) == 5  # A tag for each episode.


@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("hidden", [(), (8, 5)], ids=str)
def test_acting_through_numpy_is_the_policy_itself(activation, hidden):
    policy = NetworkPolicy(3, [2], 1, hidden, activation=activation)
    torch.nn.init.normal_(policy.head.weight)
    policy.normalizer.update(5 + torch.randn(9, 3) * torch.tensor([1, 0.01, 0]))
    obs = 5 + torch.randn(4, 3)
    torch.testing.assert_close(in_numpy(policy, 4)(obs.numpy()), policy(obs))
    assert in_numpy(policy, 10**6) is None
