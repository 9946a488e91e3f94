import math

import pytest
import torch
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, BanditAgent
from fdiv_torch.envs.bandits import UCB, regret


def test_update_by_hand():
    agent = BanditAgent(3, AlphaDivergence(1), 2.0, update_every=3, eta_decay=0.5, eta_floor=0.4)
    for arm, reward in [(0, 1.0), (0, 3.0), (1, -2.0)]:
        assert_close(agent.policy, torch.full((3,), 1 / 3).double())
        agent.update(arm, reward)
    assert_close(agent.policy, torch.tensor([1.0, -1, 0]).double().softmax(0))
    assert agent.eta == 1
    for _ in range(3):
        agent.update(agent.act(), 0)
    assert agent.eta == 0.8


@pytest.mark.parametrize("agent", [BanditAgent(4, AlphaDivergence(0.5), runs=50), UCB(4, 50, 0.5)])
def test_regret_flattens(agent):
    means = torch.tensor([0.0, 1, -1, 0]).double().expand(50, 4)
    total = regret(agent, means, 0.5, 300, seed=0).mean(1)
    assert total[3] == pytest.approx(4, abs=0.6)
    assert total[-1] - total[-100] < 4


@pytest.mark.parametrize(("arm", "reward"), [(3, 0), (0.5, 0), (0, math.nan), ([0, 1], [0, 0])])
def test_a_bad_pull_changes_nothing(arm, reward):
    agent = BanditAgent(3, AlphaDivergence(1))
    with pytest.raises(ValueError, match=r"arm|reward"):
        agent.update(arm, reward)
    assert not agent.counts.any()
