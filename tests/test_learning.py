"""The learners: on modules of the user's, under noise, and with inputs of unusual size."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from torch import nn
from torch.distributions import Categorical, Normal
from torch.testing import assert_close

from fdiv_torch import Transitions
from fdiv_torch.learning import Learner, TableLearner
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.models import TablePolicy
from fdiv_torch.training import RunError, load_policy, train
from tests.guess import Guess


class Own(nn.Module):
    def __init__(self, real):
        super().__init__()
        self.real, self.layer = real, nn.Linear(1, 1 if real else 2)

    def forward(self, obs):
        return Normal(self.layer(obs), 0.5) if self.real else Categorical(logits=self.layer(obs))


def played(policy, pay, rows=512):
    obs = torch.randn(rows, 1)
    action = policy(obs).sample()
    return Transitions(obs, action, pay(obs[:, 0], action.view(-1)), obs, torch.ones(rows) > 0)


def own_learner(real, **settings):
    return Learner(Own(real), nn.Linear(1, 1), policy_lr=0.02, critic_steps=5, **settings)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_own_modules_find_the_best_action(method):
    learner = own_learner(real=True, method=method)
    for _ in range(15):
        learner.update(played(learner.policy, lambda obs, action: -((action - obs - 1) ** 2)))
    mean = learner.policy(torch.tensor([[-1.0], [1.0]])).mean
    assert mean.view(-1).tolist() == pytest.approx([0, 2], abs=0.3)


def test_a_sure_gain_beats_a_lottery_that_is_worth_less():
    def pay(obs, action):
        return torch.where(action == 0, 1.0, 8.0 * (torch.rand(len(obs)) < 1 / 16))

    learner = own_learner(real=False)
    for _ in range(20):
        learner.update(played(learner.policy, pay))
    assert learner.policy(torch.zeros(1, 1)).probs[0, 0] > 0.85


def test_a_learner_goes_on_from_its_state_dict():
    first, second = own_learner(real=False), own_learner(real=False)
    batch = played(first.policy, lambda obs, action: obs * action)
    first.update(batch)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for learner in (first, second):
        learner.update(batch, generator=torch.Generator().manual_seed(0))
    assert_close(second.state_dict(), first.state_dict(), atol=0, rtol=0)


def test_batches_grow_with_the_rows_seen_up_to_a_limit():
    learner, sizes = own_learner(real=False), []
    for seen in (0, 50_000, 10**7):
        learner.seen.fill_(seen)
        sizes.append(learner.batch_size)
    assert sizes == [512, 1024, 4096]


def test_a_policy_must_give_a_distribution():
    with pytest.raises(TypeError, match="must return a distribution"):
        Learner(nn.Linear(1, 2), nn.Linear(1, 1)).update(played(Own(False), torch.mul))


def test_counts_give_the_values_of_the_linear_system():
    states, policy = 6, torch.rand(6, 2, dtype=torch.float64).softmax(1)
    obs, action, next_obs = (torch.randint(size, (500,)) for size in (states, 2, states))
    reward, ended, counts = torch.randn(states, 2).double(), torch.rand(500) < 0.1, Counts(policy)
    for rows in torch.arange(500).chunk(2):
        counts.add(Transitions(obs, action, reward[obs, action], next_obs, ended).select(rows))
    moves = np.zeros((states, 2, states + 1))
    np.add.at(moves, (obs, action, next_obs.masked_fill(ended, states)), 1)
    moves = torch.from_numpy(moves / moves.sum(2, keepdims=True))[..., :states]
    system = torch.eye(states) - 0.9 * torch.einsum("sa,sat->st", policy, moves)
    exact = torch.linalg.solve(system, (policy * reward).sum(1))
    q, value = counts.action_values(policy, reward, 0.9, torch.zeros_like(exact), 300)
    assert_close((q, value), (reward + 0.9 * moves @ exact, exact))


def test_a_table_finds_the_far_reward(tmp_path):
    assert train("chain", alpha=-1, out=tmp_path, progress=False)["score"] > 0.99


@pytest.mark.parametrize(("step", "prize"), [(-1, -1), (-0.1, 2), (0, 1), (0, 1e-9)])
def test_a_table_explores_while_all_rewards_are_alike(step, prize):
    """Of two actions, one leads on and the other back to the start: luck needs 2^16 steps."""
    far, state, key = 16, 0, torch.randint(2, (16,)).tolist()
    learner = TableLearner(policy := TablePolicy(far, 2), steps=8000)
    for _ in range(40):
        rows, onward = [], policy.probs[:, 1].tolist()
        for draw in torch.rand(200).tolist():
            action = int(draw < onward[state])
            successor = state + 1 if action == key[state] else 0
            won = successor == far
            rows.append((state, action, float(prize if won else step), successor % far, won))
            state = successor % far
        learner.update(Transitions(*map(torch.tensor, zip(*rows, strict=True))))
    assert policy.probs.argmax(1).tolist() == key


def until(good, tmp_path, **settings):
    rows = []
    train(
        out=tmp_path, progress=False, callback=lambda row: rows.append(row) or good(row), **settings
    )
    return rows


@pytest.mark.parametrize(
    "parts", [{}, {"observation_space": Discrete(2), "show": int}], ids=["mlp", "table"]
)
def test_one_heavily_penalised_action_does_not_stall_the_others(parts, tmp_path):
    def env():
        pay = lambda cue, action: -1000.0 if action == 2 else float(action == cue)  # noqa: E731
        return Guess(action_space=Discrete(3), pay=pay, **parts)

    until(lambda row: row["mean_reward"] > 0.9, tmp_path, env=env, steps=30_000)
    policy = load_policy(tmp_path)
    assert [policy.act(cue if parts else [cue]) for cue in (0, 1)] == [0, 1]


@pytest.mark.parametrize(("obs_gain", "reward_gain"), [(1e9, 1), (1, 1e9)])
def test_one_glitch_is_forgotten(obs_gain, reward_gain, tmp_path):
    clock = itertools.count()

    class Glitching(gym.Wrapper):
        def step(self, action):
            obs, reward, *rest = self.env.step(action)
            struck = next(clock) == 1000
            return obs * obs_gain**struck, reward * reward_gain**struck, *rest

    def env():
        return Glitching(gym.make("CartPole-v1"))

    rows = until(lambda row: row["mean_length"] > 120, tmp_path, env=env, steps=15_000)
    assert rows[-1]["mean_length"] > 120


def test_average_reward_is_named_where_it_cannot_work(tmp_path):
    with pytest.warns(UserWarning, match="set gamma below 1"):
        train(env="CartPole-v1", gamma=1, steps=512, out=tmp_path, progress=False)


def test_exact_solves_of_lambda_returns_never_diverge_in_silence(tmp_path):
    settings = {"td_lambda": 0.9, "solver": "newton", "steps": 5000}
    with pytest.raises(RunError, match=r"diverged.*set td_lambda to off"):
        until(lambda row: False, tmp_path / "a", env="Pendulum-v1", model="fourier", **settings)
    rows = until(lambda row: False, tmp_path / "b", env="CliffWalking-v1", **settings)
    assert max(row["divergence"] for row in rows) < 1
