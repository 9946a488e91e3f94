import math

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, JensenShannon, reweight
from tests.oracles import f_of


def problem(*shape):
    values = torch.randn(shape, dtype=torch.float64)
    return values, torch.randn_like(values).softmax(-1)


def divergence(alpha):
    return JensenShannon() if alpha is None else AlphaDivergence(alpha)


def test_kl_is_softmax():
    values, prior = problem(3, 4, 5)
    step = reweight(values, prior, AlphaDivergence(1), eta=0.3)
    assert_close(step.policy, (prior.log() + values / 0.3).softmax(-1), atol=1e-13, rtol=0)
    assert_close(step.baseline, 0.3 * (prior.log() + values / 0.3).logsumexp(-1))


def test_pearson_is_linear():
    values, prior = problem(5)
    step = reweight(values, prior, AlphaDivergence(2), eta=10.0)
    assert_close(step.policy, prior * (1 + (values - prior @ values) / 10), atol=1e-13, rtol=0)


def test_a_clamped_action_gets_exactly_nothing():
    values, prior = torch.tensor([-1e20, 0]).double(), torch.full((2,), 0.5)
    for alpha in range(2, 51):
        assert reweight(values, prior, AlphaDivergence(alpha), 1.0).policy.tolist() == [0, 1]


@pytest.mark.parametrize("alpha", [-2, 0, 0.5, 1.5, 4, None])
def test_matches_the_primal(alpha):
    values, prior = problem(6)
    policy = cp.Variable(6, nonneg=True)
    gain = values.numpy() @ policy - 0.4 * prior.numpy() @ f_of(policy / prior.numpy(), alpha)
    cp.Problem(cp.Maximize(gain), [cp.sum(policy) == 1]).solve("CLARABEL")
    step = reweight(values, prior, divergence(alpha), eta=0.4)
    assert step.policy.numpy() == pytest.approx(policy.value, abs=1e-4)


@pytest.mark.parametrize("alpha", [-3, 0, 0.5, 1, 2, 3, None])
def test_bound_is_met(alpha):
    (values, prior), div = problem(20, 8), divergence(alpha)
    step = reweight(values, prior, div, bound=0.05)
    assert_close(div(step.policy, prior), torch.full((20,), 0.05).double())
    assert_close(reweight(values, prior, div, eta=step.eta).policy, step.policy)
    assert_close(reweight(1e6 * values, prior, div, bound=0.05).policy, step.policy)


def test_bound_out_of_reach():
    prior, div = torch.tensor([0.5, 0.5]), AlphaDivergence(1)
    assert_close(
        reweight(torch.tensor([0.0, 1]), prior, div, bound=5).policy, torch.tensor([0.0, 1])
    )
    assert_close(reweight(torch.ones(2), prior, div, bound=0.1).policy, prior)


@pytest.mark.parametrize("alpha", [-2, 0.5, 1, 1.5, 3, None])
def test_gradcheck(alpha):
    values, logits = (x.requires_grad_() for x in problem(2, 4))
    eta, div = torch.tensor([0.5, 2], dtype=torch.float64, requires_grad=True), divergence(alpha)
    by_eta = lambda v, p, eta: reweight(v, p.softmax(-1), div, eta)[:2]  # noqa: E731
    by_bound = lambda v, p: reweight(v, p.softmax(-1), div, bound=0.05)  # noqa: E731
    assert torch.autograd.gradcheck(by_eta, (values, logits, eta))
    assert torch.autograd.gradcheck(by_bound, (values, logits), fast_mode=True)


@pytest.mark.parametrize("alpha", [-1, 1, 2])
@pytest.mark.parametrize("ignored", [-math.inf, math.inf, math.nan, 1e30])
@pytest.mark.parametrize("how", [{"eta": 1.0}, {"bound": 0.1}])
def test_zero_prior_stays_zero(alpha, ignored, how):
    values, div = torch.tensor([0.2, ignored, 0.9], requires_grad=True), AlphaDivergence(alpha)
    policy = reweight(values, torch.tensor([0.4, 0, 0.6]), div, **how).policy
    assert policy[1] == 0
    assert_close(policy[::2], reweight(values[::2], torch.tensor([0.4, 0.6]), div, **how).policy)
    (gradient,) = torch.autograd.grad(policy[0], values)
    assert gradient.isfinite().all() and gradient[1] == 0


@pytest.mark.parametrize("alpha", [-50, -10, 0, 0.999999, 2, 10, 50])
@pytest.mark.parametrize("eta", [1e-8, 0.1, 1e8])
def test_float32_follows_float64_at_extremes(alpha, eta):
    values, prior = (x.float() for x in problem(30, 10))
    policy = reweight(values.requires_grad_(), prior, AlphaDivergence(alpha), eta).policy
    exact = reweight(values.double(), prior.double(), AlphaDivergence(alpha), eta).policy
    assert_close(policy.double(), exact, atol=1e-4, rtol=0)
    assert_close(policy.sum(-1), torch.ones(30))
    assert torch.autograd.grad(policy[:, 0].sum(), values)[0].isfinite().all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"eta": 0.0}, "eta"),
        ({"eta": None}, "exactly one"),
        ({"bound": 0.1}, "exactly one"),
        ({"eta": None, "bound": -1}, "bound"),
        ({"prior": torch.tensor([1.5, -0.5])}, "prior"),
        ({"prior": torch.tensor([1.0, 1.0])}, "prior"),
        ({"values": torch.zeros(2, 1)}, "last axis"),
        ({"values": torch.tensor([0, math.nan])}, "values"),
    ],
)
def test_bad_input(change, cause):
    good = {"values": torch.zeros(2), "prior": torch.full((2,), 0.5), "eta": 1.0}
    with pytest.raises(ValueError, match=cause):
        reweight(div=AlphaDivergence(1), **good | change)
