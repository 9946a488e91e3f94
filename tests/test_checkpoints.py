import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fdiv_torch.learning import Learner
from fdiv_torch.models import MLPValue
from fdiv_torch.training import RunError, evaluate, load_policy, train
from tests.tensor_envs import Privileged
from tests.test_training import QUICK, metrics
from tests.toys import Counter

FIXTURES = Path(__file__).parent / "fixtures"
COUNTER = {"env": "tests.toys:Counter-v0", **QUICK}


def stored(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


def steps_logged(folder):
    in_table = [int(row["env_steps"]) for row in metrics(folder)]
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    assert [event.step for event in events.Scalars("charts/SPS")] == in_table
    return in_table


@pytest.mark.parametrize(
    ("name", "obs", "probs"),
    [
        ("v1_table", 3, [0.48625, 0.51375]),
        ("v1_network", [0, 0.1, 0.05, 0.2], [0.507091, 0.492909]),
    ],
)
def test_released_checkpoints_load_and_resume(name, obs, probs, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / name))
    assert load_policy(folder).probs(obs).tolist() == pytest.approx(probs, abs=1e-5)
    assert evaluate(folder, 1)["mean_return"] > 0
    before = [int(row["env_steps"]) for row in metrics(folder)]
    train(folder / "config.toml", out=folder, resume=True, steps=before[-1] + 800, progress=False)
    assert steps_logged(folder)[: len(before)] == before


class Repeating(Counter):
    """Its episodes are all alike, so a restart between two of them loses nothing."""

    def reset(self, *, seed=None, options=None):
        self.obs[:] = 0
        return self.obs, {}


@pytest.mark.parametrize(
    "settings", [{}, {"eta": 1, "eta_decay": 0.5}, {"model": "fourier"}], ids=str
)
def test_resuming_equals_never_stopping(settings, tmp_path):
    options = QUICK | settings | {"env": lambda: Repeating(length=4)}
    train(out=tmp_path / "whole", **options)
    train(out=tmp_path / "parts", **options | {"steps": 64})
    train(out=tmp_path / "parts", resume=True, env=options["env"], steps=192, progress=False)
    whole, parts = stored(tmp_path / "whole"), stored(tmp_path / "parts")
    torch.testing.assert_close(parts["policy"], whole["policy"], atol=0, rtol=0)
    assert [parts[key] for key in ("rng", "recent", "config")] == [
        whole[key] for key in ("rng", "recent", "config")
    ]
    assert steps_logged(tmp_path / "parts") == [64, 128, 192]


def test_rows_past_the_checkpoint_are_dropped(tmp_path):
    train(out=tmp_path, **COUNTER | {"steps": 64})
    early = (tmp_path / "checkpoint.pt").read_bytes()
    train(out=tmp_path, resume=True, **COUNTER)
    (tmp_path / "checkpoint.pt").write_bytes(early)
    with (tmp_path / "metrics.csv").open("a") as file:
        file.write("4,2")  # As a kill in mid-line leaves it.
    train(out=tmp_path, resume=True, **COUNTER)
    assert steps_logged(tmp_path) == [64, 128, 192]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"resume": False}, "--resume"),
        ({"alpha": 1}, "alpha = 1.0 conflicts"),
        ({"eta": 1}, "eta = 1.0 conflicts"),
        ({"env_kwargs": {"length": 9}}, "env_kwargs"),
        ({"steps": 10}, "steps = 10 conflicts"),
    ],
)
def test_a_refusal_changes_nothing(change, cause, tmp_path):
    train(out=tmp_path, **COUNTER)
    before = {path: path.read_bytes() for path in tmp_path.glob("[!.]*")}
    with pytest.raises(RunError, match=cause):
        train(out=tmp_path, **COUNTER | {"resume": True} | change)
    assert before == {path: path.read_bytes() for path in tmp_path.glob("[!.]*")}


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    with pytest.raises(RunError, match="another process"):
        train(out=tmp_path, callback=lambda row: train(out=tmp_path, resume=True), **COUNTER)


def flip_a_weight(path):
    data = bytearray(path.read_bytes())
    weight = stored(path.parent)["policy"]["layers.0.weight"].numpy().tobytes()
    data[data.index(weight)] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut off"),
        (lambda path: path.write_bytes(b""), "cut off"),
        (flip_a_weight, "damaged"),
        (lambda path: torch.save(torch.nn.Linear(1, 1), path), "not an fdiv_torch"),
        (lambda path: torch.save({"policy": 1}, path), "not an fdiv_torch"),
        (lambda path: torch.save(stored(path.parent) | {"format_version": 99}, path), "newer"),
        (lambda path: torch.save(stored(path.parent) | {"policy": {}}, path), "incomplete"),
        (Path.unlink, "no such file"),
    ],
)
def test_a_bad_checkpoint_is_named(damage, cause, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "v1_network", tmp_path / "run"))
    damage(folder / "checkpoint.pt")
    for use in (load_policy, lambda folder: train(out=folder, resume=True)):
        with pytest.raises(RunError, match=rf"checkpoint\.pt: .*{cause}"):
            use(folder)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    def fill_disk(row):
        if row["env_steps"] == 128:
            monkeypatch.setattr("os.fsync", no_space)

    with pytest.raises(RunError, match=r"checkpoint\.pt: cannot write: No space"):
        train(out=tmp_path, checkpoint_seconds=0, callback=fill_disk, **COUNTER)
    assert stored(tmp_path)["counts"]["env_steps"] == 64
    assert not list(tmp_path.glob("*.draft"))


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ("reward", RunError, "reward is NaN or infinite at step 139"),
        ("observation", RunError, "observation is NaN or infinite at step 139"),
        ("action_mask", RunError, "no legal action at step 139"),
        (int(signal.SIGINT), KeyboardInterrupt, None),
        (int(signal.SIGTERM), SystemExit, "143"),
    ],
)
def test_a_fault_or_a_signal_saves_the_last_whole_iteration(fault, error, message, tmp_path):
    with pytest.raises(error, match=message):
        train(out=tmp_path, env_kwargs={"fault": fault, "fault_at": 70}, **COUNTER)
    assert stored(tmp_path)["counts"]["env_steps"] == 128
    assert not (tmp_path / "summary.json").exists()


def test_a_signal_waits_for_the_update_to_end(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "fdiv_torch.training.episode_statistics.fmean",
        lambda values: signal_once() or sum(values) / len(values),
    )
    pending = [signal.SIGINT]
    signal_once = lambda: pending and signal.raise_signal(pending.pop())  # noqa: E731
    with pytest.raises(KeyboardInterrupt):
        train(out=tmp_path, **COUNTER)
    assert [stored(tmp_path)["counts"]["env_steps"]] == steps_logged(tmp_path) == [64]


def test_kills_at_random_moments(tmp_path):
    flags = "chain --solver newton --checkpoint-seconds 0 --resume --out"
    moments, table = random.Random(0), tmp_path / "metrics.csv"
    for rows in (3, 13):
        command = [sys.executable, "train.py", *flags.split(), tmp_path]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while not table.exists() or table.read_text().count("\n") < rows:
                assert process.poll() is None
                time.sleep(0.01)
            time.sleep(moments.uniform(0, 0.05))
            process.kill()
        assert load_policy(tmp_path).probs(0).sum() == pytest.approx(1)
    assert train(out=tmp_path, resume=True, progress=False)["score"] > 0.95
    assert steps_logged(tmp_path) == list(range(800, 24001, 800))


@pytest.mark.parametrize(
    ("name", "obs", "action"),
    [("v2_network", [1, 0, 0.5], 0.0463038), ("v2_table", 3, 0.500306), ("v2_log", [1.0], 567.43)],
)
def test_version_2_runs_act_resume_and_rerun(name, obs, action, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / name))
    policy, options = load_policy(folder), {"progress": False}
    found = policy.probs(obs)[0] if name == "v2_table" else policy.act(obs)[0]
    assert float(found) == pytest.approx(action, rel=1e-4)
    key, count = ("updates", "updates") if name == "v2_log" else ("steps", "env_steps")
    if name == "v2_log":
        options["data"] = dict(np.load(FIXTURES / "v2_log.npz"))
    done = stored(folder)["counts"][count]
    assert train(folder / "config.toml", out=tmp_path / "again", **options)[count] == done
    assert train(out=folder, resume=True, **options, **{key: 2 * done})[count] == 2 * done


@pytest.mark.parametrize(
    ("name", "answer", "expected"),
    [
        ("v3_network", lambda policy: policy.act([1, 0, 0.5]), 0.07276075),
        ("v3_replay", lambda policy: policy.act([1, 0, 0.5]), 0.14634193),
        ("v3_memory", lambda policy: policy.probs([0.1, 0, 0.1, 0]), 0.58),
        ("v3_table", lambda policy: policy.probs(3), 0.5003),
        ("v3_log", lambda policy: policy.act([1.0]), 565.18574),
        ("v3_decisions", lambda p: p.predict_proba({"age": [30], "region": ["north"]})[0], 0.82679),
    ],
)
def test_version_3_runs_act_resume_and_rerun(name, answer, expected, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / name))
    assert float(answer(load_policy(folder))[0]) == pytest.approx(expected, rel=2e-4)
    options, key, count = {"progress": False}, "steps", "env_steps"
    if log := {"v3_log": "v2_log.npz", "v3_decisions": "v3_decisions.npz"}.get(name):
        options["data"], key, count = dict(np.load(FIXTURES / log)), "updates", "updates"
    done = stored(folder)["counts"][count]
    assert train(folder / "config.toml", out=tmp_path / "again", **options)[count] == done
    assert train(out=folder, resume=True, **options, **{key: 2 * done})[count] == 2 * done


@pytest.mark.parametrize(
    ("name", "answer", "expected"),
    [
        ("v4_tensors", lambda policy: policy.act({"policy": [1, 0, 0.5]}), 0.0031941924),
        ("v4_replay", lambda policy: policy.probs([0.1, 0, 0.1, 0]), 0.477187),
        ("v4_log", lambda policy: policy.act([1.0]), 560.01397),
        (
            "v4_decisions",
            lambda p: p.predict_proba({"balance": [0.2], "region": ["north"]})[0],
            0.546318,
        ),
    ],
)
def test_version_4_runs_act_and_resume(name, answer, expected, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / name))
    assert float(answer(load_policy(folder))[0]) == pytest.approx(expected, rel=2e-4)
    options, key, count = {"progress": False}, "steps", "env_steps"
    if log := {"v4_log": "v2_log.npz", "v4_decisions": "v4_decisions.npz"}.get(name):
        options["data"], key, count = dict(np.load(FIXTURES / log)), "updates", "updates"
    elif name == "v4_tensors":
        options["env"] = Privileged(num_envs=16)
    done = stored(folder)["counts"][count]
    assert train(out=folder, resume=True, **options, **{key: 2 * done})[count] == 2 * done


def test_a_released_learners_state_dict_loads():
    state = stored(FIXTURES / "v2_network")["learner"]
    policy = load_policy(FIXTURES / "v2_network").net
    learner = Learner(policy, MLPValue(3, [x.out_features for x in policy.layers[:-1:2]]))
    learner.load_state_dict(dict(state))
    assert learner.seen == state["seen"] and learner.algorithm.lr_scale == state["actor.brake"]
    assert torch.equal(learner.algorithm.actor.optimizer.mean, state["actor.optimizer.mean"])
    assert learner.dual.value_net.shift == state["critic.dual.value_net.shift"]
