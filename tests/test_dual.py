from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from fdiv_torch import (
    AlphaDivergence,
    DualLoss,
    FDivergence,
    JensenShannon,
    Transitions,
    msda,
    reweight_table,
    solve_dual,
)
from fdiv_torch._nn.dual_steps import dual_surrogate
from fdiv_torch._nn.parameters import flatten, gradient
from tests.oracles import random_mdp, table
from tests.test_improvement import PlainKL

MDP = random_mdp(0)
BATCH, Q = MDP.batch(), torch.from_numpy(MDP.q)
OLD_POLICY = Q.view(6, 3) / Q.view(6, 3).sum(1, keepdim=True)
FORMS = [{}, {"balance": True}, {"gamma": 0.9}]


def advantages(dual):
    values = dual.value_net.weight.detach().numpy().ravel()
    return torch.from_numpy(MDP.reward + (MDP.p - MDP.leaving) @ values)


def solved(div, eta):
    dual = DualLoss(table(6), div, eta)
    return dual, solve_dual(dual, BATCH, "newton").value


def noise(rows, scale=1.0):
    obs = torch.randn(rows + 1, 3)
    return Transitions(obs[:-1], torch.zeros(rows), scale * torch.randn(rows), obs[1:])


def test_kl_closed_forms_14_and_15():
    dual, value = solved(AlphaDivergence(1), 0.7)
    logits = Q.log() + advantages(dual) / 0.7
    assert value == pytest.approx(0.7 * logits.logsumexp(0).item()) == dual.baseline.item()
    assert_close(
        reweight_table(OLD_POLICY, BATCH, dual.weights(BATCH)), logits.view(6, 3).softmax(1)
    )


def test_pearson_closed_forms_16_and_17():
    dual, value = solved(AlphaDivergence(2), 20.0)
    gain = float(MDP.q @ MDP.reward)
    differential = advantages(dual) - gain
    assert dual.baseline.item() == pytest.approx(gain)
    assert value == pytest.approx(float(Q @ differential**2) / 40 + gain)
    assert value == pytest.approx(msda(dual.value_net, BATCH).item() / 40 + gain)
    policy = (Q * (1 + differential / 20)).view(6, 3)
    assert_close(
        reweight_table(OLD_POLICY, BATCH, dual.weights(BATCH)), policy / policy.sum(1, True)
    )


@pytest.mark.parametrize("alpha", [-3, 0, 0.5, 1, 5])
def test_high_temperature_limit_is_pearson(alpha):
    def gap(eta):
        ours, pearson = (solved(AlphaDivergence(a), eta)[0].weights(BATCH) for a in (alpha, 2))
        return float(eta * (ours - pearson).abs().max())

    assert gap(1000) < 0.03
    assert gap(100) / gap(1000) == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    "div", [*map(AlphaDivergence, (-2, 0, 0.5, 1, 3)), JensenShannon()], ids=repr
)
@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("step", [{"eta": 0.8}, {"bound": 0.1}], ids=str)
def test_gradcheck(div, form, step):
    dual = DualLoss(nn.Embedding(6, 1).double(), div, **form, **step, slack=0.05)
    names, values = zip(*dual.named_parameters(), strict=True)

    def loss(*values):
        return functional_call(dual, dict(zip(names, values, strict=True)), BATCH)

    assert torch.autograd.gradcheck(loss, values)
    # The solvers descend a cheaper stand-in, which must have the same gradient.
    cheap = gradient(dual_surrogate(dual, BATCH, dual.temperature(BATCH)), values)
    assert_close(cheap, flatten(torch.autograd.grad(dual(BATCH), values)))


def test_pairs_are_averaged_before_the_conjugate():
    state = torch.zeros(2, dtype=torch.long)
    lucky = Transitions(state, state, torch.tensor([1.0, -1.0]), state)
    dual = DualLoss(table(1), AlphaDivergence(1), 1.0)
    assert dual(lucky).item() == pytest.approx(np.cosh(1) - 1)
    assert dual(replace(lucky, group=state)).item() == 0


def test_a_generator_with_a_slope_at_1_gives_the_same_weights():
    class PlainKL(FDivergence):
        f = staticmethod(lambda x: x * x.log())
        f_prime = staticmethod(lambda x: x.log() + 1)
        conjugate = conjugate_prime = staticmethod(lambda y: (y - 1).exp())

    for options in ({"eta": 1.0}, {"bound": 0.1}, {"eta": 1.0, "gamma": 0.9}):
        duals = [DualLoss(table(6), div, **options) for div in (PlainKL(), AlphaDivergence(1))]
        values = [solve_dual(dual, BATCH, "newton").value for dual in duals]
        assert values[0] == pytest.approx(values[1])
        assert_close(duals[0].weights(BATCH), duals[1].weights(BATCH))


@pytest.mark.parametrize("alpha", [-50, -10, -1, 0, 0.5, 1, 1.01, 2, 3, 50])
@pytest.mark.parametrize("autocast", [False, True])
def test_finite_at_extremes(alpha, autocast):
    constant = Transitions(torch.ones(4, 3), torch.zeros(4), torch.ones(4), torch.ones(4, 3))
    steps = [{"eta": 1e-8}, {"eta": 1.0}, {"eta": 1e8}, {"bound": 0.1}]
    for batch in (noise(16), noise(16, 1e8), noise(1, 1e8), constant):
        for options in (step | form for step in steps for form in FORMS[::2]):
            dual = DualLoss(nn.Linear(3, 1), AlphaDivergence(alpha), **options)
            with torch.autocast("cpu", torch.bfloat16, autocast):
                loss, weights = dual(batch), dual.weights(batch)
            results = loss, weights, *torch.autograd.grad(loss, list(dual.parameters()))
            assert all(result.isfinite().all() for result in results), options


def test_columns_do_not_broadcast():
    batch, net, div = noise(5), nn.Linear(3, 1), AlphaDivergence(1)
    columns = replace(batch, reward=batch.reward[:, None], weight=torch.ones(5, 1))
    flat = DualLoss(nn.Sequential(net, nn.Flatten(0)), div, 1.0)
    assert_close(DualLoss(net, div, 1.0)(columns), flat(batch))
    assert flat.weights(columns).shape == (5,)
    with pytest.raises(ValueError, match="value_net"):
        DualLoss(nn.Linear(3, 2), div, 1.0)(batch)


def test_lambda_returns_stop_at_terminations_and_cuts():
    net = nn.Embedding.from_pretrained(torch.tensor([[0.0], [1], [2], [3], [4], [5], [6]]))
    obs, next_obs = torch.tensor([0, 1, 2, 3, 5]), torch.tensor([1, 2, 3, 4, 6])
    ended = torch.tensor([False, True, False, False, False])
    batch = Transitions(obs, obs, torch.ones(5), next_obs, ended)
    dual = DualLoss(net, AlphaDivergence(1), 1.0, gamma=0.5, td_lambda=0.5)
    assert dual.with_targets(batch).target.tolist() == [1.5, 1, 2.5, 3, 4]


def test_pearson_with_targets_is_regression():
    batch, net = noise(8), nn.Linear(3, 1)
    dual = DualLoss(net, AlphaDivergence(2), 100.0, gamma=0.9, td_lambda=0.8)
    error = dual.with_targets(batch).target - net(batch.obs).squeeze(1)
    regression = torch.autograd.grad(error.square().mean() / 200, net.weight)
    assert_close(torch.autograd.grad(dual(batch), net.weight), regression)


def test_diagnostics():
    state = torch.zeros(4, dtype=torch.long)
    batch = Transitions(state, state, torch.tensor([-5.0, 0, 0, 1]), state)
    dual = DualLoss(table(1), AlphaDivergence(2), 1.0)
    assert dual.diagnostics(batch) == pytest.approx((1, 0.25, 2 / 3, 0, 0, 0.25))
    assert dual.baseline.grad is None
    assert DualLoss(table(1), AlphaDivergence(0), 0.5).diagnostics(batch).penalised == 0.25


def test_eta_can_change_and_is_stored():
    dual, other = (DualLoss(table(6), AlphaDivergence(0.5), 5.0) for _ in range(2))
    dual.eta = 2.0
    other.load_state_dict(dual.state_dict())
    assert other(BATCH) == DualLoss(table(6), AlphaDivergence(0.5), 2.0)(BATCH)
    with pytest.raises(ValueError, match="eta"):
        dual.eta = 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"eta": -1}, "eta"),
        ({}, "exactly one"),
        ({"bound": 0}, "bound"),
        ({"eta": 1, "gamma": 1.5}, "gamma"),
        ({"eta": 1, "td_lambda": 0.5}, "td_lambda"),
        ({"eta": 1, "slack": 0}, "slack"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        DualLoss(table(6), AlphaDivergence(1), **options)


def test_average_reward_warns_of_terminations():
    with pytest.warns(UserWarning, match="gamma"):
        DualLoss(nn.Linear(3, 1), AlphaDivergence(1), 1.0)(replace(noise(2), terminated=[0, 1]))


def test_a_large_batch_goes_through_the_network_in_parts(monkeypatch):
    obs = torch.randn(11, 2)
    batch = Transitions(obs[:-1], torch.zeros(10), torch.randn(10), obs[1:])
    dual = DualLoss(torch.nn.Linear(2, 1), AlphaDivergence(1), 1.0)
    whole = dual.weights(batch)
    monkeypatch.setattr("fdiv_torch._math.trees._PART_ROWS", 3)
    torch.testing.assert_close(dual.weights(batch), whole)


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("div", [AlphaDivergence(0.5), PlainKL()], ids=["alpha", "tilted"])
def test_advantages_give_the_weights(div, form):
    dual = DualLoss(nn.Embedding(6, 1).double(), div, bound=0.05, **form)
    advantage = dual.advantages(BATCH)
    assert not advantage.requires_grad
    assert_close(div.conjugate_prime(advantage / dual.temperature(BATCH)), dual.weights(BATCH))


def test_a_row_of_weight_zero_changes_nothing():
    batch = replace(noise(64), weight=(torch.arange(64) > 0).float())
    padded = replace(batch, reward=batch.reward.masked_fill(batch.weight == 0, 1e30))
    dual = DualLoss(nn.Linear(3, 1), AlphaDivergence(0.5), bound=0.1)
    assert dual.diagnostics(padded) == pytest.approx(dual.diagnostics(batch), rel=1e-3)


def test_a_checkpoint_loads_after_inference_mode():
    dual = DualLoss(nn.Linear(3, 1), AlphaDivergence(0.5), bound=0.1, gamma=0.9)
    state = {key: value.clone() for key, value in dual.state_dict().items()}
    with torch.inference_mode():
        dual.temperature(noise(32))
        dual.eta = 2.0
    dual.load_state_dict(state)
    assert dual.eta == state["eta"]


def test_a_column_of_eta_does_not_broadcast():
    dual, batch = (
        DualLoss(nn.Linear(3, 1), AlphaDivergence(0.5), 1.0, gamma=0.9),
        noise(32),
    )
    eta = 2 + 9 * torch.rand(32)
    assert_close(dual(batch, eta[:, None]), dual(batch, eta))


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("step", [{"eta": 3.0}, {"bound": 0.1}], ids=str)
def test_a_minibatch_of_padding_alone_gives_no_nan(form, step):
    obs, net = torch.randn(8, 3), nn.Linear(3, 1)
    batch = Transitions(obs, obs, obs[:, 0], obs.flip(0), weight=1.0 * (torch.arange(8) < 4))
    loss = DualLoss(net, AlphaDivergence(0.5), **form, **step)(batch.select(torch.arange(4, 8)))
    assert loss == 0 and not torch.autograd.grad(loss, net.weight)[0].any()


def test_undiscounted_episodes():
    """With v = 0 and λ = 1, the reward at the end is every step's target."""
    net, last = nn.Linear(1, 1), (torch.arange(6) == 5)[:, None]
    for parameter in net.parameters():
        nn.init.zeros_(parameter)
    path = torch.arange(7.0).view(7, 1, 1)
    batch = Transitions.from_rollout(
        path[:-1], 1.0 * last, 1.0 * last, path[1:], last, last & False
    )
    assert_close(
        DualLoss(net, AlphaDivergence(0.5), 1.0, gamma=1, td_lambda=1).with_targets(batch).target,
        torch.ones(6),
    )
