"""What a run may take and touch: memory, the user's files, and the terminal."""

import resource
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from fdiv_torch._memory import memory_size
from fdiv_torch.records.files import read_csv
from fdiv_torch.training import RunError, evaluate, load_policy, train
from tests.guess import GUESS, TINY, Anything, Guess

pytestmark = pytest.mark.usefixtures("in_a_folder")
LOG = {"obs": np.arange(8) / 2, "action": [0, 1] * 4, "reward": [1.0] * 8, "done": [0, 1] * 4}


def pictures():
    return Anything(observation_space=spaces.Box(0, 255, (84, 84), np.uint8))


@pytest.fixture
def two_gigabytes():
    before = resource.getrlimit(resource.RLIMIT_AS)
    cap = psutil.Process().memory_info().vms + 2 * 10**9
    resource.setrlimit(resource.RLIMIT_AS, (cap, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"env": GUESS, "method": "replay", "minibatch": 10**14}, "minibatch = "),
        ({"env": pictures, "method": "replay", "minibatch": 2000}, "minibatch = "),
        ({"data": LOG, "minibatch": 10**7}, "minibatch = "),
        ({"env": pictures, "method": "replay", "replay_size": 300_000}, "lower replay_size"),
        ({"env": GUESS, "memory": 4096, "iteration_steps": 20_000}, "a batch .* lower memory"),
        ({"env": pictures, "encoder": "flat", "memory": 4096}, "network weights .* lower memory"),
    ],
)
@pytest.mark.usefixtures("two_gigabytes")
def test_what_a_cap_on_address_space_cannot_hold_is_refused(settings, cause):
    assert memory_size() < 2.1e9
    with pytest.raises(RunError, match=cause):
        train(out="run", **settings)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("name", "settings"),
    [("report.md", {"data": LOG}), ("replay", {"env": GUESS, "method": "replay"})],
)
def test_a_file_of_the_users_is_not_written_over(name, settings):
    Path(name).write_text("mine")
    with pytest.raises(RunError, match=f"already holds {name}"):
        train(out=".", **settings)
    assert Path(name).read_text() == "mine" and not Path("checkpoint.pt").exists()


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_progress_bar(terminal, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    train(env=GUESS, **TINY | {"progress": True})
    assert ("64/64" in capsys.readouterr().err) == terminal


def test_metrics_with_odd_names_keep_their_columns_after_a_resume():
    options = TINY | {"env": GUESS, "callback": lambda row: {"-loss": 1, "two\nlines": 2}}
    train(out="run", **options)
    train(out="run", resume=True, **options | {"steps": 128})
    rows = read_csv(Path("run/metrics.csv"))
    assert [(row["-loss"], row["two\nlines"]) for row in rows] == [(1, 2)] * 4


@pytest.mark.parametrize("kind", [AssertionError, ValueError, ImportError, gym.error.Error])
def test_a_constructor_that_fails_without_a_message_is_pointed_to(kind, monkeypatch):
    def make():
        raise kind

    monkeypatch.setitem(gym.registry, "Faulty-v0", EnvSpec("Faulty-v0", make))
    with pytest.raises(RunError, match=rf"{kind.__name__} at .*test_limits.py:\d+$"):
        train(env="Faulty-v0")


def test_memory_where_the_environment_has_a_model():
    train(env="FrozenLake-v1", memory=4, out="run", **TINY)
    assert load_policy("run").memory == 4


def test_a_policy_from_a_log_plays_keys_in_any_order():
    cue, action = np.random.default_rng(0).integers(2, size=(2, 200))
    obs = {"cue": cue[:, None] * 1.0, "noise": np.zeros((200, 2))}
    log = {"obs": obs, "action": action, "reward": 1.0 * (cue == action)}
    train(data=log, one_step=True, updates=100, out="run", progress=False)

    def env():
        space = spaces.Dict([("noise", spaces.Box(0, 1, (2,))), ("cue", spaces.Box(0, 1))])
        return Guess(observation_space=space, show=lambda cue: {"noise": [0, 0], "cue": [cue]})

    assert evaluate("run", env=env)["mean_return"] == 4
    assert train(env=env, init_from="run", steps=64)["mean_return"] > 2.5
