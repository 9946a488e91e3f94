import pytest
import torch
from torch.distributions import Categorical, Normal, kl_divergence
from torch.testing import assert_close

from fdiv_torch import (
    AlphaDivergence,
    FDivergence,
    JensenShannon,
    Transitions,
    categorical_policy_loss,
    gaussian_policy_loss,
    policy_loss,
    reweight,
    reweight_table,
)

POLICY = torch.tensor([[0.25, 0.25, 0.5], [0.2, 0.3, 0.5]])
STATE = torch.zeros(3, dtype=torch.long)
BATCH = Transitions(STATE, torch.tensor([0, 1, 1]), torch.zeros(3), STATE)


@pytest.mark.parametrize(
    ("unsampled", "expected"), [("baseline", [0.5, 1 / 6, 1 / 3]), ("keep", [0.375, 0.125, 0.5])]
)
def test_table_update(unsampled, expected):
    new = reweight_table(POLICY, BATCH, torch.tensor([3.0, 1, 1]), unsampled)
    assert_close(new, torch.stack([torch.tensor(expected), POLICY[1]]))


def test_a_state_with_no_weight_is_left_alone():
    assert_close(reweight_table(POLICY, BATCH, torch.zeros(3)), POLICY)


def test_categorical_loss_is_the_stated_formula():
    logits, old = torch.randn(2, 5, 3) / 4
    action, weights = torch.randint(3, (5,)), 2 * torch.rand(5)
    new, before = Categorical(logits=logits), Categorical(logits=old)
    ratio = new.log_prob(action) - before.log_prob(action)
    expected = (kl_divergence(before, new) - (weights - 1) * ratio).mean()
    assert_close(categorical_policy_loss(logits, old, action, weights[:, None]), expected)


def test_gaussian_loss_is_the_stated_formula():
    mean, old, action = torch.randn(3, 5, 2) / 4
    (log_std, old_log_std), weights = torch.randn(2, 2) / 4, 2 * torch.rand(5)
    new, before = Normal(mean, log_std.exp()), Normal(old, old_log_std.exp())
    ratio = (new.log_prob(action) - before.log_prob(action)).sum(1)
    expected = (kl_divergence(before, new).sum(1) - (weights - 1) * ratio).mean()
    assert_close(gaussian_policy_loss(mean, log_std, old, old_log_std, action, weights), expected)


def test_the_reweighted_policy_is_stationary_under_a_mask():
    weights, mask = torch.tensor([1.5, 0.5]), torch.tensor([[1, 1, 0]] * 2)
    logits = torch.tensor([0.75, 0.25, 9]).log().requires_grad_()
    loss = categorical_policy_loss(
        logits.expand(2, 3), torch.zeros(2, 3), torch.tensor([0, 1]), weights, mask
    )
    assert_close(torch.autograd.grad(loss, logits)[0], torch.zeros(3))


def test_driving_one_bad_sample_to_zero_does_not_pay_for_ever():
    def loss(logit):
        logits, old = torch.tensor([[logit, 0.0]]), torch.tensor([[-3.0, 0]])
        return categorical_policy_loss(logits, old, torch.tensor([0]), torch.zeros(1))

    assert loss(-100.0) > loss(-6.0)


def test_bad_input():
    logits, action = torch.zeros(3, 2), torch.tensor([0, 1, 1])
    with pytest.raises(ValueError, match="weights"):
        categorical_policy_loss(logits, logits, action, torch.ones(2))
    with pytest.raises(ValueError, match="forbids"):
        categorical_policy_loss(logits, logits, action, torch.ones(3), torch.eye(3, 2))
    with pytest.raises(ValueError, match="action"):
        gaussian_policy_loss(logits, torch.zeros(2), logits, torch.zeros(2), action, torch.ones(3))
    with pytest.raises(ValueError, match="negative"):
        reweight_table(POLICY, BATCH, -torch.ones(3))


class PlainKL(FDivergence):
    """x·log x, whose slope at 1 is not 0."""

    def f(self, x):
        return torch.xlogy(x, x)

    def f_prime(self, x):
        return x.log() + 1

    def conjugate(self, y):
        return (y - 1).exp()

    conjugate_prime = conjugate


DIVERGENCES = [*map(AlphaDivergence, (-10, -1, 0, 0.5, 1, 2, 10)), JensenShannon(), PlainKL()]


@pytest.mark.parametrize("noise", [0, 5])
@pytest.mark.parametrize("div", DIVERGENCES[1:6] + DIVERGENCES[7:], ids=lambda div: repr(div)[:20])
def test_policy_loss_is_least_at_the_exact_update(div, noise):
    """Action 0 is the noisy one: weights from single rows would favour it."""
    counts, values = torch.tensor([2, 4, 6, 8]), torch.tensor([0.0, 0.6, -2, 0.3]).double()
    action, prior = torch.arange(4).repeat_interleave(counts), counts.double() / 20
    advantage = values[action] + noise * (action == 0) * (-1) ** torch.arange(20)
    logits = prior.log().requires_grad_()
    optimizer = torch.optim.LBFGS([logits], max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = policy_loss(logits.log_softmax(0)[action], prior.log()[action], advantage, div, 1.0)
        value.backward()
        return value

    optimizer.step(loss)
    exact = reweight(values, prior, div, 1.0).policy
    torch.testing.assert_close(logits.detach().softmax(0), exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("div", DIVERGENCES, ids=lambda div: repr(div)[:20])
def test_policy_loss_is_finite_at_any_ratio_and_leads_back(div):
    log_prob = torch.tensor([-1e30, -200, -25, 25, 200, 1e30], requires_grad=True)
    loss = policy_loss(log_prob, torch.zeros(6), torch.randn(6), div, 0.1)
    (grad,) = torch.autograd.grad(loss, log_prob)
    assert loss.isfinite() and torch.equal(grad.sign(), log_prob.sign())
    assert policy_loss(torch.tensor([-torch.inf]), torch.zeros(1), torch.ones(1), div, 1).isfinite()
    near = torch.randn(6, dtype=torch.float64, requires_grad=True)
    rest = torch.zeros(6), torch.randn(6), div, 2.0
    assert torch.autograd.gradcheck(lambda x: policy_loss(x / 4, *rest), near)


def test_policy_loss_refuses_a_log_prob_for_each_dimension():
    with pytest.raises(ValueError, match="log_prob must have shape"):
        policy_loss(torch.zeros(5, 2), torch.zeros(5, 2), torch.zeros(5), AlphaDivergence(1), 1)


@pytest.mark.parametrize("action", [[0.2, 0.9, 1], [0, 1, 2], [-1, 0, 1]])
def test_actions_must_be_indices(action):
    logits = torch.zeros(3, 2)
    with pytest.raises(ValueError, match="action must hold integers from 0 to 1"):
        categorical_policy_loss(logits, logits, torch.tensor(action), torch.ones(3))
