"""Logs that could show a gain that is not there. `benchmarks.decisions coverage` has many more."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from fdiv_torch.learning.offline.units import find_units
from fdiv_torch.training import RunError, evaluate, load_policy, train

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def learn(table, **settings):
    observed = [name for name in table if name not in ("action", "reward", "customer")]
    options = {"updates": 100, "hidden": (16,), "policy_lr": 0.02} | settings
    return train(
        data=table, obs_columns=observed, one_step=True, out="run", progress=False, **options
    )


def report():
    return Path("run/report.md").read_text()


def offers(cause, rng):
    """The cause raises the chance of an offer, and the reward. The offer costs 0.3."""
    chance = 1 / (1 + np.exp(-2 * cause))
    offer = 1 * (rng.random(len(cause)) < chance)
    return {"action": offer, "reward": rng.normal(2 * cause - 0.3 * offer)}, chance


@pytest.mark.parametrize("kind", ["skewed", "dates"])
def test_a_cause_that_is_a_column_is_allowed_for(kind, rng):
    wealth, day = rng.normal(size=1500), rng.integers(60, size=1500)
    column, cause = -np.exp(3 * wealth), wealth
    if kind == "dates":
        column, cause = np.datetime64("2024-01-01") + day, rng.choice([-0.5, 0.5], 60)[day]
    table, chance = offers(cause, rng)
    estimate = learn(table := table | {"column": column})["estimate"]
    truth = -0.3 * (load_policy("run").predict(table) - chance).mean()
    assert estimate["gain_low"] < truth < estimate["gain_high"]


def test_confounding_that_the_models_miss_is_named(rng):
    x, y, z = rng.uniform(0, 8, (3, 2000))
    table, _ = offers((x // 1 + z // 1) % 2 - 0.5, rng)
    summary = learn(table | {"<x>": x, "y": y, "z": z})
    assert "along '<x>' and 'z'" in summary["estimate"]["withheld"] and "baselines" not in summary
    assert "\\<x\\>" in report() and "does not recommend" in report()


def test_a_skewed_amount_is_seen_by_the_policy(rng):
    balance, offer = np.exp(rng.normal(8, 3, 1000)), rng.integers(2, size=1000)
    learn({"balance": balance, "action": offer, "reward": 1.0 * (offer == (balance < 300))})
    assert (load_policy("run").predict({"balance": balance}) == (balance < 300)).mean() > 0.95


def test_units_are_what_the_interval_counts(rng):
    customer = rng.integers(60, size=1500)
    arm, luck = rng.integers(2, size=60)[customer], rng.normal(size=60)[customer]
    table = {"visit": rng.random(1500), "action": arm, "reward": rng.normal(luck, 0.1)}
    always = learn(table | {"customer": customer}, unit_column="customer")["baselines"]["1"]
    assert always["gain_high"] - always["gain_low"] == pytest.approx(2 * 2.58 / 60**0.5, rel=0.3)


@pytest.mark.parametrize(
    ("states", "rewards", "copies"),
    [
        (None, None, 1),
        (None, 2, 4),
        (3, None, "some"),
        (3, 2, 3),
        (3, 2, 1),
        (20, 5, 1),
    ],
)
def test_copies_are_found_and_rows_that_are_alike_by_chance_are_not(states, rewards, copies, rng):
    obs, reward = (rng.integers(n, size=600) if n else rng.random(600) for n in (states, rewards))
    rows = np.arange(600).repeat(rng.integers(1, 5, 600) if copies == "some" else copies)
    columns = (torch.tensor(x[rows]) for x in (obs, rng.integers(2, size=600), reward))
    assert find_units(*columns, copies=True).max() + 1 == 600


def test_customers_who_keep_their_arm_are_noticed_and_no_change_is_advised(rng):
    people = pd.DataFrame(rng.normal(size=(100, 3)), columns=["a", "b", "reward"])
    visits = people.assign(action=rng.integers(2, size=100)).iloc[np.arange(1000) % 100]
    estimate = learn(visits.assign(reward=rng.normal(visits["reward"], 0.5)))["estimate"]
    assert estimate["gain_low"] < 0 and "count as 100 units" in report()
    assert "does not recommend" in report() and "decisions change" not in report()


@pytest.mark.parametrize("episodes", [False, True])
def test_the_estimate_sees_a_loss_that_learning_cuts_down(episodes, rng):
    lend = rng.integers(2, size=1000)
    profit = lend * rng.normal(1, 0.1, 1000)
    profit[np.flatnonzero(lend)[0]] = -5000
    table = {"obs": np.arange(1000) % 2, "action": lend, "reward": profit}
    table["terminated"] = (table["obs"] == 1) | (not episodes)
    with pytest.warns(UserWarning, match="in full in the estimate"):
        estimate = train(data=table, out="run", progress=False)["estimate"]
    assert estimate["gain_low"] < -4 and "size 5000" in report()


def segments(rng, rows, clicks):
    segment, offer = rng.integers(100, size=rows), rng.choice(["no", "yes"], rows)
    reward = rng.normal((segment % 2) == (offer == "yes"))
    labels = np.char.add("s", segment.astype(str))
    return pd.DataFrame(
        {"s": labels, "action": offer, "reward": reward > 0.5 if clicks else reward}
    )


@pytest.mark.parametrize("clicks", [False, True])
def test_evaluate_knows_the_rows_that_were_learned_from(clicks, rng):
    old, new = segments(rng, 800, clicks), segments(rng, 800, clicks)
    train(data=old, obs_columns="s", one_step=True, out="run", progress=False)
    assert "very rows" in evaluate("run", data=old[::-1])["estimate"]["withheld"]
    later = evaluate("run", data=new)
    assert "left_out" not in later["log"] and later["baselines"].keys() == {"no", "yes"}
    with pytest.warns(UserWarning, match="800 rows are left out"):
        both = evaluate("run", data=pd.concat([old, new]).sample(frac=1, random_state=0))
    assert both["estimate"] == pytest.approx(later["estimate"], abs=0.03)
    mixed = pd.concat([old[:600], new[:200]])
    if clicks:
        assert "too alike" in evaluate("run", data=mixed)["estimate"]["withheld"]
    else:
        with pytest.warns(UserWarning, match="600 rows are left out"):
            evaluate("run", data=mixed)


def test_baselines_say_when_a_constant_action_would_do(rng):
    offer = rng.choice(["call", "mail", "none", "visit"], 2000, p=[0.333, 0.333, 0.333, 0.001])
    table = {"region": rng.choice(["east", "west"], 2000), "action": offer}
    table["reward"] = rng.normal(10 + 3 * (offer == "mail"))
    baselines = train(data=table, obs_columns="region", one_step=True, out="run")["baselines"]
    assert baselines == json.loads(Path("run/summary.json").read_text())["baselines"]
    assert [baselines[x]["value"] for x in ("mail", "none")] == pytest.approx([13, 10], abs=0.15)
    assert "overlap" in baselines["visit"]["withheld"]
    assert "does not beat always taking `mail`" in report() and "folds' policies" in report()


def test_too_many_rows_times_actions_are_refused(rng):
    table = {"x": rng.random(20_000), "action": np.arange(20_000) % 3000, "reward": np.ones(20_000)}
    with pytest.raises(RunError, match="past the limit of 50,000,000"):
        learn(table, action_kind="discrete")
