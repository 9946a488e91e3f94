"""The losses where values cannot be read: on `meta`, compiled, and under `vmap`."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import fdiv_torch as F
from tests.test_losses import HELLINGER, tokens


def rollout(device="cpu"):
    path, reward = torch.randn(9, 4, 3, device=device), torch.randn(8, 4, device=device)
    ended = torch.rand(8, 4, device=device) < 0.1
    return path[:-1], reward, reward, path[1:], ended, ended & False


def calls(device):
    new, old, advantage, mask = (x.detach().to(device) for x in tokens(4, 6))
    new.requires_grad_()
    buffers, net = rollout(device), nn.Linear(3, 1, device=device)

    def dual(**form):
        loss = F.DualLoss(net, HELLINGER, gamma=0.9, **form)
        return lambda: loss(F.Transitions.from_rollout(*buffers, validate=False))

    return {
        "policy_loss": lambda: F.policy_loss(new, old, advantage, HELLINGER, 2.0),
        "policy_loss, bound": lambda: F.policy_loss(
            new, old, advantage, HELLINGER, bound=0.1, mask=mask
        ),
        "reference_penalty": lambda: F.reference_penalty(new, old, HELLINGER, mask=mask),
        "reweight": lambda: F.reweight(new, old.softmax(1), HELLINGER, 1.0).policy,
        "reweight, bound": lambda: F.reweight(new, old.softmax(1), HELLINGER, bound=0.1).policy,
        "div": lambda: F.JensenShannon()(new, old, log=True) + HELLINGER(new.exp(), old.exp()),
        "DualLoss": dual(eta=5.0),
        "DualLoss, bound": dual(bound=0.1),
        "DualLoss, td_lambda": dual(bound=0.1, td_lambda=0.9),
    }


NAMES = list(calls("cpu"))


@pytest.mark.parametrize("name", NAMES)
def test_no_value_is_read_back_from_the_device(name):
    """A tensor on `meta` has no values, so any wait for a GPU is an error here."""
    calls("meta")[name]().sum().backward()


@pytest.mark.parametrize("name", sorted({*NAMES} - {"reweight", "DualLoss, bound"}))
def test_it_compiles_as_one_graph(name):
    call = calls("cpu")[name]
    torch.compiler.reset()
    assert_close(
        torch.compile(call, fullgraph=True, backend="eager")(), call(), rtol=1e-3, atol=1e-5
    )


def test_a_new_eta_is_no_new_graph():
    (new, old, advantage, _), graphs = tokens(8), []
    dual, batch = F.DualLoss(nn.Linear(3, 1), HELLINGER, 9.0, gamma=0.9), rollout()
    batch = F.Transitions.from_rollout(*batch)

    def both(eta):
        return F.policy_loss(new, old, advantage, HELLINGER, eta, guard=True) + dual(batch)

    compiled = torch.compile(both, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    for eta in torch.tensor([1.0, 2, 3]):
        dual.eta = 9 * eta
        assert_close(compiled(eta), both(eta))
    assert len(graphs) == 1


@pytest.mark.parametrize("alpha", [-10, -1, 0, 0.5, 1, 1.5, 2, 3])
@pytest.mark.parametrize(
    "size", [{"eta": 0.01}, {"eta": 1.0}, {"bound": 1e-3}, {"bound": 1.0}], ids=str
)
def test_fixed_passes_are_exact_on_peaked_priors(alpha, size):
    div, values = F.AlphaDivergence(alpha), torch.randn(300, 6)
    prior = (torch.linspace(0, 12, 300)[:, None] * torch.randn(300, 6)).softmax(1)
    exact = F.reweight(values.double(), prior.double(), div, **size)
    found = torch.vmap(lambda *row: F.reweight(*row, div, **size).policy)(values, prior)
    assert_close(found.double(), exact.policy, atol=1e-4, rtol=0)
    if "bound" in size:
        moved = div(exact.policy, prior.double() / prior.double().sum(1, True))[exact.eta > 1e-12]
        assert_close(moved, torch.full_like(moved, size["bound"]))
        assert_close(
            F.reweight(values.double(), prior, div, exact.eta).policy,
            exact.policy,
            atol=1e-6,
            rtol=0,
        )


def test_bad_values_spoil_their_own_row_alone():
    values, prior, eta = torch.randn(4, 3), torch.full((4, 3), 1 / 3), torch.ones(4)
    values[0, 0], prior[1, 0], eta[2] = math.nan, 5, -1
    policy = torch.vmap(lambda v, p, eta: F.reweight(v, p, HELLINGER, eta).policy)(
        values, prior, eta
    )
    assert policy.isnan().sum(1).tolist() == [3, 3, 3, 0]
    loss = torch.vmap(lambda v, eta: F.policy_loss(v, 0 * v, v, HELLINGER, eta))(values, eta)
    assert loss.isnan().tolist() == [True, False, True, False]


@pytest.mark.parametrize("alpha", [-1, 0.5, 2])
def test_the_dual_without_reading(alpha):
    """Its rows were flattened by hand, and one is far luckier than the rest."""
    dual = F.DualLoss(
        nn.Linear(3, 1), F.AlphaDivergence(alpha), bound=0.1, gamma=0.9, td_lambda=0.9
    )
    obs, action, reward, *rest = (x.flatten(0, 1) for x in rollout()[:5])
    rewards = torch.stack([reward, 1e6 * reward, reward.index_fill(0, torch.tensor(20), 300)])

    def loss(reward):
        return dual(F.Transitions(obs, action, reward, *rest))

    assert_close(torch.vmap(loss)(rewards), torch.stack([*map(loss, rewards)]), rtol=1e-4, atol=0)
