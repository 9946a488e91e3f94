"""λ-returns, however the rows are laid out."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, DualLoss, Transitions, solve_dual

pytestmark = pytest.mark.filterwarnings("error")
STEPS, COPIES = 40, 3


def dual_of(net):
    return DualLoss(net, AlphaDivergence(0.5), eta=1.0, gamma=0.9, td_lambda=0.8)


def buffers(path):
    ends = torch.rand(2, STEPS, COPIES) < 0.1
    return path[:-1], torch.zeros(STEPS, COPIES), torch.randn(STEPS, COPIES), path[1:], *ends


def by_recursion(net, obs, action, reward, next_obs, terminated, truncated):
    value = net(next_obs).detach().squeeze(-1)
    returns, later = torch.zeros_like(reward), value[-1]
    for t in reversed(range(STEPS)):
        onward = torch.where(truncated[t], value[t], 0.2 * value[t] + 0.8 * later)
        returns[t] = later = reward[t] + 0.9 * onward * ~terminated[t]
    return returns.flatten()


@pytest.mark.parametrize("states", [None, 1, 2], ids=["real", "one state", "two states"])
def test_a_rollout_gets_the_returns_of_the_recursion(states):
    """With few states, a reset and another copy's step both look like a step that goes on."""
    size = STEPS + 1, COPIES
    path = torch.randint(states, size) if states else torch.randn(*size, 2)
    net, rollout = nn.Embedding(states, 1) if states else nn.Linear(2, 1), buffers(path)
    batch = Transitions.from_rollout(*(part.numpy() for part in rollout))
    assert batch.reward[5 * COPIES + 2] == rollout[2][5, 2]
    assert_close(dual_of(net).with_targets(batch).target, by_recursion(net, *rollout))


def test_buffers_flattened_by_hand_or_rounded_keep_their_returns():
    net, rollout = nn.Linear(2, 1), buffers(torch.randn(STEPS + 1, COPIES, 2))
    *columns, truncated = (part.flatten(0, 1) for part in rollout)
    batch = Transitions(*columns, truncated=truncated)
    for rows in (batch, replace(batch, next_obs=batch.next_obs.half())):
        target = dual_of(net).with_targets(rows).target
        assert_close(target, by_recursion(net, *rollout), atol=2e-3, rtol=0)


def test_shuffled_rows_are_reported():
    batch = Transitions.from_rollout(*buffers(torch.randn(STEPS + 1, COPIES, 2)))
    with pytest.warns(UserWarning, match="time order"):
        dual_of(nn.Linear(2, 1))(next(batch.minibatches(60)))


def test_buffers_must_agree_in_their_first_two_axes():
    obs, action, *rest = buffers(torch.randn(STEPS + 1, COPIES, 2))
    with pytest.raises(ValueError, match=r"^action has shape \(3, 40\)"):
        Transitions.from_rollout(obs, action.T, *rest)


def test_solve_dual_keeps_the_targets_that_it_is_given():
    dual = dual_of(nn.Embedding(5, 1).double())
    batch = Transitions.from_rollout(*buffers(torch.randint(5, (STEPS + 1, COPIES))))
    fixed = dual.with_targets(batch)
    for _ in range(2):
        assert solve_dual(dual, fixed, "newton").converged
        assert dual.diagnostics(fixed).residual < 1e-6
