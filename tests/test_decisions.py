"""Situations that tables of decisions bring, in small. `benchmarks.decisions` has large ones."""

import numpy as np
import pandas as pd
import pytest
import torch

from fdiv_torch import AlphaDivergence
from fdiv_torch.training import load_policy, train

QUICK = {"updates": 300, "hidden": (32,), "policy_lr": 0.01}


@pytest.fixture
def learn(tmp_path):
    def learn(obs, action, reward, one_step=True, columns=None, **settings):
        data = {"obs": obs, "action": action, "reward": reward, **(columns or {})}
        options = settings if np.asarray(obs).dtype.kind == "i" else QUICK | settings
        learn.summary = train(data=data, one_step=one_step, out=tmp_path, progress=False, **options)
        return load_policy(tmp_path)

    return learn


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("stone", [True, np.uint8(3)])
def test_boards_of_small_codes(stone, learn, rng):
    side, action = rng.integers(2, size=(2, 1000))
    fuller = (np.arange(8) // 4 == side[:, None])[:, None, :]
    boards = (rng.random((1000, 8, 8)) < np.where(fuller, 0.5, 0.1)) * stone
    policy = learn(boards, action, 1.0 * (action == side), updates=60)
    assert (policy.predict(boards) == side).mean() > 0.9


def test_customers_who_leave_at_random(learn, rng):
    """The case for which a log with no later effects is learned from as one step."""
    obs, action = rng.normal(size=(3000, 2)), 1 * (rng.random(3000) < 0.3)
    left = {"terminated": rng.random(3000) < 0.05}
    policy = learn(obs, action, 10.0 + (action == (obs[:, 0] > 0)), False, left)
    assert (policy.predict(obs) == (obs[:, 0] > 0)).mean() > 0.9


def test_a_rare_better_action_wins_beside_a_very_bad_one(learn, rng):
    action = rng.choice(4, 20_000, p=[0.9, 0.02, 0.04, 0.04])
    reward = np.array([1.0, 1.5, -20, 0.5])[action] + rng.normal(size=20_000)
    policy = learn(rng.integers(2, size=20_000), action, reward)
    assert policy.predict([0, 1]).tolist() == [1, 1]
    assert [policy.act(0, mask=mask) for mask in ([1, 0, 1, 1], [0, 0, 1, 1])] == [0, 3]


def test_two_percent_of_exploration_is_used(learn, rng):
    obs, action = rng.normal(size=(10_000, 2)), 1 * (rng.random(10_000) < 0.02)
    policy = learn(obs, action, action * obs[:, 0] + 0.2 * rng.normal(size=10_000))
    assert (policy.predict(obs) == (obs[:, 0] > 0)).mean() > 0.85


def test_pure_noise_leaves_the_habit_alone_and_claims_nothing(learn, rng):
    """The case of rewards that are pure noise, for which held-out rows choose η."""
    obs = rng.normal(size=(2000, 8))
    policy = learn(obs, rng.choice(3, 2000, p=[0.15, 0.7, 0.15]), rng.normal(size=2000))
    assert (policy.predict(obs) == 1).all() and learn.summary["estimate"]["gain_low"] <= 0


@pytest.mark.parametrize("table", [False, True])
def test_a_bound_is_a_limit(table, learn, rng):
    cue, action = rng.integers(2, size=(2, 2000))
    obs = cue if table else cue + rng.normal(0, 0.1, 2000)
    probs = learn(obs, action, 1.0 * (action == cue), bound=0.01).predict_proba(obs)
    logged = np.bincount(action) / 2000
    moved = AlphaDivergence(2)(torch.tensor(probs), torch.tensor(logged)).mean()
    assert 0.005 < learn.summary["divergence"] <= 0.01 and moved < 0.011


def test_a_payout_on_the_row_of_a_time_limit_counts(learn, rng):
    call = rng.integers(2, size=(500, 4))
    made, week = call.cumsum(1) - call, np.broadcast_to(np.arange(4), call.shape)
    obs, profit = np.stack([week, made], 2).reshape(-1, 2) * 1.0, 5.0 * made * (week == 3) - call
    policy = learn(obs, call.ravel(), profit.ravel(), False, {"truncated": (week == 3).ravel()})
    assert policy.predict([[0, 0], [1, 1], [2, 2], [3, 2]]).tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("late", [False, True])
def test_flags_that_come_one_row_late_get_a_warning(late, learn, rng, recwarn):
    """A push pays 2 once, and the wear costs 3 for ever. Only a reset takes wear away."""
    push = rng.integers(2, size=(500, 8))
    wear, flags = (
        np.minimum(push.cumsum(1) - push, 3),
        np.roll(np.tile(np.arange(8) == 7, 500), late),
    )
    policy = learn(
        wear.ravel(), push.ravel(), (2.0 * push - 3 * wear).ravel(), False, {"truncated": flags}
    )
    assert any("one row late" in str(warning.message) for warning in recwarn) == late
    assert late or policy.predict(range(3)).tolist() == [0, 0, 0]


@pytest.mark.parametrize("code", [-9999, 999])
def test_a_code_for_missing_values_does_not_hide_the_real_ones(code, learn, rng):
    obs, action = rng.normal([18, 50], [3, 10], (2000, 2)), rng.integers(2, size=2000)
    reward, new = action * (18 - obs[:, 0]) + rng.normal(size=2000), obs.copy()
    obs[rng.random(2000) < 0.3, 0] = code
    assert (learn(obs, action, reward).predict(new) == (new[:, 0] < 18)).mean() > 0.9


def test_real_actions_find_a_curved_optimum_beside_a_fixed_one(learn, rng):
    obs, free = rng.uniform(-1, 1, (2, 2000))
    chosen = learn(obs, np.c_[free, np.ones(2000)], -np.square(free - 0.6 * obs)).predict(obs)
    assert (chosen[:, 1] == 1).all() and np.abs(chosen[:, 0] - 0.6 * obs).mean() < 0.1
    assert "real actions" in learn.summary["estimate"]["withheld"]


@pytest.mark.parametrize("prices", [[4.99, 9.99, 19.99], [10, 500, 70_000]], ids=str)
def test_a_price_list_gets_prices_from_the_list(prices, learn, rng):
    income, level = rng.uniform(-1, 1, 900), rng.integers(3, size=900)
    policy = learn(income, np.array(prices)[level], (level - 1) * income + 0.33 * (level == 1))
    assert policy.predict([-0.9, 0, 0.9]).tolist() == policy.classes_.tolist() == prices
    assert policy.act([0.9]) == prices[2]


def test_a_store_number_beside_an_amount(tmp_path, rng):
    best, store, action = (
        rng.integers(2, size=40),
        rng.integers(40, size=3000),
        rng.integers(2, size=3000),
    )
    table = pd.DataFrame({"store": store, "rain": rng.random(3000), "action": action})
    table["reward"] = (action == best[store]) + 0.3 * rng.normal(size=3000)
    train(
        data=table, obs_columns="store,rain", one_step=True, out=tmp_path, progress=False, **QUICK
    )
    assert [load_policy(tmp_path).act([s, 0.5]) for s in range(0, 40, 4)] == best[::4].tolist()


def test_two_treatments_that_help_alone_and_harm_together(learn, rng):
    obs, action = rng.normal(size=(2000, 3)), rng.integers(2, size=(2000, 2))
    reward = np.array([0.0, 1.0, -2.0])[action.sum(1)] + 0.3 * rng.normal(size=2000)
    assert (learn(obs, action, reward).predict(obs).sum(1) == 1).mean() > 0.9
