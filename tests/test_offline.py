"""Learning from a log, and the run that it makes."""

import csv

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, Transitions
from fdiv_torch.cli import main
from fdiv_torch.experiments import sweep
from fdiv_torch.learning import OfflineLearner
from fdiv_torch.models import NetworkPolicy, TablePolicy
from fdiv_torch.training import RunError, evaluate, export, load_policy, train
from tests.guess import GUESS, TINY, Guess, stored
from tests.test_docs import run_snippets

SMALL = {"updates": 400, "hidden": (16,), "minibatch": 64, "policy_lr": 0.01, "progress": False}
SMALL |= {"critic_lr": 0.01}


def bandit_log(actions, pay, rows=2000):
    """One-step episodes that show a cue, 0 or 1, under random play."""
    rng = np.random.default_rng(0)
    cue, action = rng.integers(2, size=rows), actions(rng, rows)
    obs = np.float32(cue + rng.uniform(-0.1, 0.1, rows))[:, None]
    ended = np.ones(rows, bool)
    return {"obs": obs, "action": action, "reward": pay(cue, action, rng), "terminated": ended}


def guesses(scale=1.0):
    return bandit_log(lambda rng, n: rng.integers(2, size=n), lambda c, a, rng: scale * (c == a))


def doses():
    def pay(cue, dose, rng):
        return -np.abs(dose[:, 0] - 530 - 40 * cue)

    return bandit_log(lambda rng, rows: rng.uniform(500, 600, (rows, 1)), pay)


def answers(folder):
    return [load_policy(folder).act(np.float32([cue])) for cue in (0, 1)]


@pytest.fixture
def file(tmp_path):
    np.savez(tmp_path / "log.npz", **guesses())
    return tmp_path / "log.npz"


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_choices_are_learned_at_any_scale_and_no_return_is_claimed(scale, tmp_path, capsys):
    summary = train(data=guesses(scale), out=tmp_path, **SMALL | {"progress": True})
    assert answers(tmp_path) == [0, 1]
    assert summary["mean_return"] is None and summary["held_out_td_error"] < 0.1 * scale
    assert summary["effective_sample_size"] == pytest.approx(0.5, abs=0.05)
    first, *_, last = capsys.readouterr().out.splitlines()[1:]
    assert "2,000 rows" in first and "estimated gain" in last and "return" not in last


def test_noise_is_not_taken_for_merit(tmp_path):
    def pay(cue, action, rng):
        return np.where(action == 0, 1.0, 8.0 * (rng.random(len(cue)) < 1 / 16))

    train(data=bandit_log(lambda rng, n: rng.integers(2, size=n), pay), out=tmp_path, **SMALL)
    assert answers(tmp_path) == [0, 0]


@pytest.mark.parametrize("bounds", [None, (0, 1000), (-np.inf, np.inf)], ids=str)
def test_reals_are_answered_in_the_logs_units(bounds, tmp_path):
    env = bounds and (lambda: Guess(action_space=spaces.Box(*bounds, (1,))))
    train(data=doses(), env=env, out=tmp_path, **SMALL)
    assert np.ravel(answers(tmp_path)) == pytest.approx([530, 570], abs=6)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_few_large_advantages_do_not_take_all_the_weight(alpha, tmp_path):
    log = bandit_log(lambda rng, n: rng.normal(size=(n, 1)), lambda c, a, rng: a[:, 0], 8000)
    log["terminated"] = np.arange(8000) % 2 == 1
    summary = train(data=log, alpha=alpha, gamma=0, out=tmp_path, **SMALL)
    assert summary["effective_sample_size"] > 0.25
    assert np.min(answers(tmp_path)) > 0.5


@pytest.mark.parametrize("kind", ["table", "mlp", "parts"])
def test_an_action_that_the_log_lacks_is_never_picked(kind, tmp_path):
    log = bandit_log(lambda rng, n: rng.choice([0, 2, 3], n), lambda c, a, rng: -5.0 - a)
    if kind == "table":
        log["obs"] = 2 * log["obs"].round().astype(int)[:, 0]  # State 1 is lacking too.
    elif kind == "parts":
        log["action"] = np.stack([log["action"]] * 2, 1)
    train(data=log, out=tmp_path, **SMALL | {"updates": 20})
    policy = load_policy(tmp_path)
    shown = [1] * 100 if kind == "table" else np.linspace(-50, 50, 100)[:, None]
    assert 1 not in np.ravel([policy.act(obs, deterministic=False) for obs in shown])
    assert kind == "parts" or policy.act(shown[0], mask=[0, 1, 0, 1]) == 3


def corridor(rows=3000):
    """Action 1 leads on, and pays 10 from the last of 4 cells. Action 0 pays 1 and ends it."""
    obs, action = torch.randint(4, (rows,)), torch.randint(2, (rows,))
    ended = (action == 0) | (obs == 3)
    reward = torch.where(action == 0, 1.0, 10.0 * (obs == 3))
    return Transitions(obs, action, reward, (obs + 1).clamp(max=3), ended)


def test_a_table_gets_the_optimal_values():
    policy = TablePolicy(4, 2)
    learner = OfflineLearner(policy, corridor(), updates=200, gamma=0.9)
    while learner.due:
        learner.update()
    assert policy.probs[:, 1].tolist() == [1] * 4
    assert learner.algorithm.value.tolist() == pytest.approx([7.29, 8.1, 9, 10])


def test_a_table_at_a_given_eta_is_the_closed_form():
    action, reward = torch.tensor([0, 0, 0, 1]), torch.tensor([0.0, 0, 0, 2])
    log, policy = (
        Transitions(0 * action, action, reward, 0 * action, action >= 0),
        TablePolicy(1, 2),
    )
    OfflineLearner(policy, log, AlphaDivergence(1), updates=20, eta=2).update()
    assert policy.probs[0].tolist() == pytest.approx([3 / (3 + np.e), np.e / (3 + np.e)])


@pytest.mark.parametrize("real", [False, True])
def test_networks_look_past_the_next_reward(real):
    log = corridor()
    action = (log.action - torch.rand(len(log)))[:, None] if real else log.action
    log = Transitions(log.obs, action, log.reward, log.next_obs, log.terminated)
    policy = NetworkPolicy(4, [] if real else [2], int(real), [16])
    settings = {"minibatch": 64, "critic_lr": 0.01, "policy_lr": 0.01}
    learner = OfflineLearner(policy, log, updates=600, encode=lambda s: torch.eye(4)[s], **settings)
    while learner.due:
        learner.update()
    assert (policy.distribution(torch.eye(4)).mode > 0.2).all()


@pytest.mark.parametrize("log", [guesses, doses])
def test_resuming_equals_never_stopping(log, tmp_path):
    options = SMALL | {"data": log(), "updates": 200}
    train(out=tmp_path / "whole", **options)
    train(out=tmp_path / "parts", callback=lambda row: True, **options)
    with pytest.raises(RunError, match="pass it again"):
        train(out=tmp_path / "parts", resume=True)
    train(out=tmp_path / "parts", resume=True, **options)
    assert_close(*(stored(tmp_path / n)["learner"] for n in ("parts", "whole")), atol=0, rtol=0)


def test_a_moved_file_resumes_and_a_changed_one_does_not(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["train", "--data", "log.npz", "--updates", "20", "--out", "run"])
    monkeypatch.chdir("run")
    assert train("config.toml", out="../again", progress=False)["updates"] == 20
    moved = file.rename(tmp_path / "moved.npz")
    assert train(data=moved, out=".", resume=True, updates=40, progress=False)["updates"] == 40
    np.savez(moved, **guesses(2.0))
    with pytest.raises(RunError, match="has changed"):
        train(out=".", resume=True, updates=60)


def test_an_environment_measures_returns_and_keeps_the_best(file, tmp_path):
    summary = train(data=file, env=GUESS, eval_every=200, out=tmp_path / "run", **SMALL)
    assert summary["eval_return"] == summary["best_return"] == 4
    export(tmp_path / "run", tmp_path / "policy.onnx", best=True)
    model = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert model.run(None, {"obs": np.float32([[0], [1]])})[0].tolist() == [0, 1]


@pytest.mark.parametrize("kind", ["wider choices", "wider bounds", "more states"])
def test_guessed_spaces_give_way_to_an_environments(kind, tmp_path):
    log, parts = guesses(), {"action_space": spaces.Discrete(4, start=-1)}
    if kind == "wider bounds":
        log, parts = doses(), {"action_space": spaces.Box(0, 1000, (1,))}
        parts["pay"] = lambda cue, dose: float(abs(dose[0] - 530 - 40 * cue) < 10)
    elif kind == "more states":
        log["obs"] = log["obs"].round().astype(int)[:, 0]
        parts |= {"observation_space": spaces.Discrete(5), "show": int}

    def env():
        return Guess(**parts)

    train(data=log, out=tmp_path / "log", **SMALL)
    assert evaluate(tmp_path / "log", env=env)["mean_return"] == 4
    online = TINY | {"hidden": SMALL["hidden"], "policy_lr": 1e-5}
    train(env=env, init_from=tmp_path / "log", out=tmp_path / "online", **online)
    assert evaluate(tmp_path / "online", env=env)["mean_return"] == 4
    if kind == "wider choices":
        assert load_policy(tmp_path / "online").probs([0.0])[0] > 0
    with pytest.raises(RunError, match="policy needs"):
        evaluate(tmp_path / "log", env="Acrobot-v1")


@pytest.mark.parametrize(("env", "metric"), [({}, "gain"), ({"env": GUESS}, "eval_return")])
def test_sweeps(env, metric, file, tmp_path):
    options = {"data": file, "updates": 20, "out": tmp_path / "sweep", "jobs": 1, **env}
    sweep(None, [1, 2], [0], **options)
    rows = list(csv.DictReader((tmp_path / "sweep/results.csv").read_text().splitlines()))
    assert [(row["runs"], row["metric"]) for row in rows] == [("1", metric)] * 2
    np.savez(file, **guesses(-1.0))
    with pytest.raises(RunError, match="other settings or data"):
        sweep(None, [1, 2], [0], **options)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"steps": 500}, "steps does not apply to data, which runs for updates"),
        ({"gamma": 1}, "gamma below 1"),
        ({"eval_every": 10}, "give env"),
        ({"data": None, "env": GUESS, "updates": 10}, "updates needs data"),
    ],
)
def test_settings_that_cannot_apply_are_refused(settings, cause, file, tmp_path):
    with pytest.raises(RunError, match=cause):
        train(out=tmp_path / "run", **{"data": file} | settings)
    assert not (tmp_path / "run").exists()


def test_the_page_on_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_snippets("docs/logs.md")
    assert names["offers"].tolist() == ["coupon", "none"]
    assert names["later"]["gain_low"] < 1 < names["later"]["gain_high"]


@pytest.mark.parametrize("real", [False, True])
def test_pictures_beside_numbers(real, tmp_path):
    log = doses() if real else guesses()
    picture = np.broadcast_to(np.uint8(255 * log["obs"].round())[..., None], (2000, 8, 8))
    log["obs"] = {"picture": picture, "noise": np.random.default_rng(1).random((2000, 2))}
    train(data=log, out=tmp_path, **SMALL | {"updates": 100, "critic_lr": 0.003})
    shown = [{"picture": np.full((8, 8), level), "noise": [0.5, 0.5]} for level in (0, 255)]
    dark, lit = map(load_policy(tmp_path).act, shown)
    assert lit - dark > (15 if real else 0)


def test_a_table_sees_no_merit_in_states_that_it_does_not_know():
    action, policy = torch.arange(200) % 2, TablePolicy(2, 2)
    log = Transitions(0 * action, action, 1.0 - action, action, action == 0)
    figures = OfflineLearner(policy, log, updates=100).update()
    assert policy.probs[0].tolist() == [1, 0] and figures["dual"] == pytest.approx(1)


def test_a_table_is_not_credited_with_rows_that_it_saw_once():
    state, reward = torch.arange(500), torch.randn(500)
    log = Transitions(state, 0 * state, reward, state, state >= 0)
    figures = OfflineLearner(TablePolicy(500, 2), log, updates=20).update()
    assert figures["held_out_td_error"] == pytest.approx(1, abs=0.1)


def test_a_glitch_is_cut_down_aloud(tmp_path):
    log = guesses()
    log["reward"][5] = 1e9
    with pytest.warns(UserWarning, match=r"1e\+09 .* counts as 100"):
        train(data=log, out=tmp_path, **SMALL | {"updates": 20})


def test_a_newer_log_may_have_wider_actions_and_other_rewards(tmp_path):
    log = doses()
    train(data=log | {"reward": 1e6 * log["reward"]}, out=tmp_path / "old", **SMALL)
    log["action"] = log["action"] + 20
    train(data=log, init_from=tmp_path / "old", out=tmp_path / "new", **SMALL)
    assert np.ravel(answers(tmp_path / "new")) == pytest.approx([550, 590], abs=6)


def test_nested_spaces_are_adapted_part_by_part(tmp_path):
    log, real = guesses(), doses()
    log |= {"obs": {"cue": log["obs"]}, "action": {"dose": real["action"], "pick": log["action"]}}
    log["reward"] = log["reward"] + real["reward"] / 50
    parts = {"observation_space": spaces.Dict(cue=Guess.observation_space)}
    parts["action_space"] = spaces.Dict(dose=spaces.Box(0, 900), pick=spaces.Discrete(4, start=-1))
    parts["show"] = lambda cue: {"cue": np.float32([cue])}
    parts["pay"] = lambda cue, act: float(act["pick"] == cue and 500 < act["dose"][0] < 600)
    train(data=log, out=tmp_path, **SMALL)
    assert evaluate(tmp_path, env=lambda: Guess(**parts))["mean_return"] == 4
