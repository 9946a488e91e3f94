import pytest
from torch import nn

from fdiv_torch import msda, msdbe, msdtde
from tests.oracles import random_mdp


@pytest.mark.parametrize("seed", range(5))
def test_values_and_jensens_order(seed):
    mdp, net = random_mdp(seed), nn.Embedding(6, 1).double()
    v, p = net.weight.detach().numpy().ravel(), mdp.p.toarray()
    delta = (mdp.reward - mdp.q @ mdp.reward - mdp.leaving @ v)[:, None] + v
    advantage, visits = (p * delta).sum(1), mdp.q @ mdp.leaving
    bellman = (mdp.q * advantage) @ mdp.leaving / visits
    ours = [objective(net, mdp.batch()).item() for objective in (msdtde, msda, msdbe)]
    expected = [mdp.q @ (p * delta**2).sum(1), mdp.q @ advantage**2, visits @ bellman**2]
    assert ours == pytest.approx(expected)
    assert ours[0] > ours[1] > ours[2] > 0
