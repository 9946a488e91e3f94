import pytest
import torch
from torch.distributions import Categorical, Normal, kl_divergence
from torch.testing import assert_close

from fdiv_torch import Transitions, categorical_policy_loss, gaussian_policy_loss, reweight_table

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
