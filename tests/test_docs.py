"""The code that the README, the docs and the examples show."""

import re
import runpy
from pathlib import Path

import gymnasium as gym
import torch

from benchmarks import penalty
from examples import own_loop
from fdiv_torch.config.settings import Config
from fdiv_torch.envs import TabularModel

ROOT = Path(__file__).parents[1]


def run_snippets(page):
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert snippets
    names = {}
    exec("\n".join(snippets), names)
    return names


def test_the_readme_moves_to_the_action_that_pays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = run_snippets("README.md")
    assert names["offers"].tolist() == ["coupon", "none"]
    assert capsys.readouterr().out.splitlines()[-1] in (ROOT / "README.md").read_text("utf-8")
    assert torch.equal(names["log_prob"].grad != 0, names["mask"])


def test_the_library_page():
    names = run_snippets("docs/library.md")
    assert names["report"].converged and names["agent"].policy.argmax() == 2


def test_the_page_on_the_losses():
    names = run_snippets("docs/losses.md")
    assert names["log_prob"].grad[names["mask"]].all() and names["critic"].value_net.bias.grad != 0


def test_the_page_on_tensor_environments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_snippets("docs/tensor-environments.md")["result"]["mean_return"] > 30


def test_the_training_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_snippets("docs/training.md")["result"]["mean_return"] > 50


def test_every_setting_is_documented():
    page = (ROOT / "docs/configuration.md").read_text("utf-8")
    assert [key for key in Config.model_fields if f"`{key}`" not in page] == []


def test_the_agent_learns_in_under_100_lines():
    path = ROOT / "examples/agent.py"
    assert len(path.read_text("utf-8").splitlines()) < 100
    assert runpy.run_path(str(path))["main"](steps=6000)[1] > 100


def test_the_offline_policy_is_near_the_optimum():
    policy = runpy.run_path(str(ROOT / "examples/offline.py"))["main"]()
    assert TabularModel(gym.make("fdiv/Chain-v0", states=4)).score(policy) > 0.8


def test_the_replay_loop_runs():
    assert len(runpy.run_path(str(ROOT / "examples/replay.py"))["main"](steps=400)) == 2


def test_the_own_loop_learns_in_under_120_lines(tmp_path):
    path = ROOT / "examples/own_loop.py"
    assert len(path.read_text("utf-8").splitlines()) < 120
    assert own_loop.main(own_loop.Args(steps=12_000, logdir=str(tmp_path)))[-1] > 60
    assert own_loop.main(own_loop.Args("Pendulum-v1", steps=4000, logdir=str(tmp_path)))[-1] < 0
    assert list(tmp_path.glob("CartPole*/events*"))


def test_a_heavier_penalty_keeps_a_small_language_model_nearer():
    light, heavy = (penalty.on_bigrams(1, beta, seed=0, updates=40) for beta in (0.03, 1))
    assert light["reward"] > heavy["reward"] > 0 and light["divergence"] > 3 * heavy["divergence"]
