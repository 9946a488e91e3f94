import copy
import csv
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.spaces import Box, Discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch import JensenShannon
from fdiv_torch.training import RunError, evaluate, load_policy, train
from tests.toys import Counter, Masked, Spaces

QUICK = {"steps": 192, "iteration_steps": 64, "num_envs": 2, "progress": False}


def metrics(folder):
    with Path(folder, "metrics.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def untimed(folder):
    return [{k: v for k, v in row.items() if "second" not in k} for row in metrics(folder)]


def test_chain_with_adam_and_its_run_folder(tmp_path, capsys):
    summary = train("chain", method="paper", out=tmp_path)
    assert summary["score"] > 0.98 and f"score {summary['score']:.3f}" in capsys.readouterr().out
    assert {**json.loads((tmp_path / "summary.json").read_text()), "out": str(tmp_path)} == summary
    rows = metrics(tmp_path)
    assert [int(row["env_steps"]) for row in rows] == list(range(800, 24001, 800))
    assert [float(row["eta"]) for row in rows] == pytest.approx(15 * 0.9 ** np.arange(30))
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = [event.value for event in events.Scalars("charts/episodic_return")]
    assert logged == pytest.approx([float(row["mean_return"]) for row in rows])
    assert "hyperparameters/text_summary" in events.Tags()["tensors"]
    assert load_policy(tmp_path).act(3) == 0


@pytest.mark.parametrize("name", ["cliff_walking", "frozen_lake"])
def test_grid_worlds_with_newton(name, tmp_path):
    assert train(name, solver="newton", out=tmp_path, progress=False)["score"] > 0.95
    first, *_, last = (float(row["eta"]) for row in metrics(tmp_path))
    assert last / first == pytest.approx(max(0.01, 0.9**39) if name == "cliff_walking" else 0.01)


@pytest.mark.parametrize(
    ("name", "steps", "least"),
    [("cartpole", 16_000, 120), ("pendulum", 16_000, -600), ("pendulum_fourier", 20_000, -700)],
)
def test_networks_learn(name, steps, least, tmp_path):
    assert train(name, steps=steps, out=tmp_path, progress=False)["mean_return"] > least
    assert evaluate(tmp_path, 3)["mean_return"] > least


def test_the_scale_of_rewards_does_not_matter(tmp_path):
    def probs(scale):
        def env():
            return gym.wrappers.TransformReward(Counter(), lambda reward: scale * reward)

        return load_policy(train(env=env, out=tmp_path / str(scale), **QUICK)["out"]).probs(
            [0.5, 1]
        )

    assert probs(1)[1] > 0.6
    torch.testing.assert_close(probs(1024), probs(1 / 1024), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (Discrete(3, start=-7), Discrete(2, start=5)),
        (Discrete(3, start=2), Box(np.float32([-1, 10]), np.float32([3, 10.5]))),
        (Box(0, 255, (2, 3), np.uint8), Box(-2, 2, (2, 2), np.float64)),
        (Box(-1, 1, ()), Box(0, 1, ())),
        (spaces.MultiDiscrete([2, 3], start=[1, -1]), Box(0, 9, (1,), np.int32)),
        (spaces.MultiBinary([2, 2]), Box(0, np.inf, (1,))),
        (
            spaces.Dict(b=spaces.Tuple([Discrete(2), Box(0, 1)]), a=Discrete(2)),
            Discrete(2, start=-1),
        ),
    ],
    ids=str,
)
def test_spaces(observations, actions, tmp_path):
    def env():
        return Spaces(copy.deepcopy(observations), actions)

    train(env=env, out=tmp_path, **QUICK | {"steps": 384})
    first, *_, last = (float(row["mean_reward"]) for row in metrics(tmp_path))
    assert last > first
    policy = load_policy(tmp_path)
    assert policy.observation_space == observations
    assert all(actions.contains(policy.act(observations.sample(), greedy)) for greedy in (1, 0))


@pytest.mark.parametrize(
    ("observations", "actions", "cause"),
    [
        (spaces.Dict(a=spaces.Text(3)), Discrete(2), "Text observations"),
        (Discrete(2), spaces.Tuple([spaces.Sequence(Discrete(2))]), "Sequence actions"),
        (Discrete(10**9), Discrete(2), "table cells"),
        (Box(0, 1, (1000, 1000)), Discrete(2), "network weights"),
    ],
    ids=["text", "actions", "table", "network"],
)
def test_refused_before_training(observations, actions, cause, tmp_path):
    with pytest.raises(RunError, match=cause):
        train(env=lambda: Spaces(observations, actions), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_factory_must_make_new_environments(tmp_path):
    shared = Counter()
    with pytest.raises(RunError, match="new environment"):
        train(env=lambda: shared, out=tmp_path)


@pytest.mark.parametrize("model", ["table", "mlp", "fourier"])
def test_masks_hold(model, tmp_path):
    train(env=Masked, model=model, out=tmp_path, **QUICK | {"steps": 640})
    policy = load_policy(tmp_path)
    assert [policy.act(state, mask=np.arange(3) != state) for state in range(3)] == [2, 2, 1]
    assert policy.probs(0, mask=[1, 1, 0])[2] == 0
    assert evaluate(tmp_path, 3, env=Masked, deterministic=False)["mean_return"] > 0


def test_a_custom_divergence_is_used_and_needed_again(tmp_path):
    for name, div in {"object": JensenShannon(), "name": "jensen_shannon", "alpha": None}.items():
        train(env=Counter, divergence=div, out=tmp_path / name, **QUICK)
    assert untimed(tmp_path / "object") == untimed(tmp_path / "name") != untimed(tmp_path / "alpha")
    with pytest.raises(RunError, match="pass it from Python"):
        train(env=Counter, out=tmp_path / "object", resume=True)


def test_an_unconverged_solve_leaves_the_policy_alone(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fdiv_torch.learning.on_policy.critic_linear._SOLVER_STEPS", {"adam": 1})
    train("chain", method="paper", steps=1600, eta=0.01, out=tmp_path)
    assert "2 of 2 updates were skipped" in capsys.readouterr().out
    assert load_policy(tmp_path).probs(0).tolist() == [0.5, 0.5]


def test_training_leaves_global_state_alone(tmp_path):
    before = torch.get_rng_state()
    threads = []
    watch = lambda row: threads.append(torch.get_num_threads()) or True  # noqa: E731
    summary = train(env=Counter, threads=2, callback=watch, out=tmp_path, **QUICK)
    load_policy(tmp_path)
    assert (threads, summary["env_steps"], torch.get_num_threads()) == ([2], 64, 1)
    assert torch.equal(before, torch.get_rng_state())


def test_folder_names_are_portable_and_distinct(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.strftime", lambda form: "_same-second")
    names = {Path(train(env="tests.toys:Counter-v0", **QUICK)["out"]).name for _ in range(2)}
    assert len(names) == 2 and all(re.fullmatch(r"[\w-]+", name) for name in names)


def test_evaluation_is_capped_and_changes_nothing(tmp_path):
    train(env="tests.toys:Counter-v0", out=tmp_path / "run", **QUICK)
    moved = (tmp_path / "run").rename(tmp_path / "déjà vu")
    result = evaluate(moved, 2, env=lambda: Counter(length=-1), max_steps=7)
    assert result["capped"] == 2 and max(result["returns"]) <= 7
    policy = load_policy(moved).train()
    before = copy.deepcopy(policy.state_dict())
    policy.act(np.array([50.0, 50]))
    torch.testing.assert_close(policy.state_dict(), before)
    with pytest.raises(RunError, match="policy needs"):
        evaluate(moved, env="CartPole-v1")
    with pytest.raises(ValueError, match="obs must be"):
        policy.act([0.0, np.nan])
