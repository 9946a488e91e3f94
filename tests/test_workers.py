"""Copies of the environment in other processes."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.wrappers import NormalizeReward

from fdiv_torch.training import RunError
from tests.guess import FLAGS, Anything, Guess, run, stored
from tests.toys import Masked


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


def noisy():
    nested = Dict(arm=Discrete(2), push=Box(-1, 1))
    return Anything(action_space=nested, pay=lambda *_: np.random.randn() + random.random())


@pytest.mark.parametrize(
    "env",
    ["CartPole-v1", Masked, noisy, lambda: NormalizeReward(Guess())],
    ids=["id", "masks", "global generators", "lambda with statistics"],
)
def test_workers_change_no_number(env, tmp_path):
    def rows(first, then):
        out, same = tmp_path / str(first), {"num_envs": 3, "iteration_steps": 60}
        found = run(out, env, workers=first, **same)
        return found + run(out, env, workers=then, resume=True, steps=180, **same)

    assert rows(1, then=1) == rows(2, then=3)
    torch.testing.assert_close(*(stored(tmp_path / n)["policy"] for n in "12"), atol=0, rtol=0)


def test_copies_are_shared_out(tmp_path):
    def pay(cue, action):
        (tmp_path / f"{os.getpid()}.pid").touch()
        return 0

    run(tmp_path / "run", partial(Guess, pay=pay), num_envs=4, workers=2)
    pids = {int(path.stem) for path in tmp_path.glob("*.pid")}
    assert len(pids) == 2 and os.getpid() not in pids


def test_a_lambda_reaches_a_process_that_is_not_forked(tmp_path, monkeypatch):
    spawn = multiprocessing.get_context("spawn")
    monkeypatch.setattr("multiprocessing.get_context", lambda: spawn)
    rows = [run(tmp_path / str(n), lambda: Guess(prize=3), workers=n) for n in (1, 2)]
    assert rows[0] == rows[1]


class Failing(Guess):
    """Calls `fail` at its twentieth step, which is in the second iteration."""

    steps = 0

    def pay(self, cue, action):
        self.steps += 1
        return self.fail() if self.steps == 20 else 0


@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError.* at .*test_workers\.py:\d+"),
        (lambda: os._exit(3), "worker 0 died, with exit code 3"),
        (lambda: np.nan, r"reward is NaN or infinite at step 39 \(environment 0\)"),
    ],
    ids=["raises", "dies", "NaN"],
)
def test_a_failure_gives_one_error_and_a_saved_run(fail, cause, tmp_path):
    with pytest.raises(RunError, match=cause) as failure:
        run(tmp_path, partial(Failing, fail=fail), workers=2)
    assert "\n" not in str(failure.value)
    assert [row["env_steps"] for row in run(tmp_path, Guess, resume=True)] == [64]


STUCK = """
import subprocess, sys, gymnasium
from tests.test_workers import Failing

class Stuck(Failing):
    def fail(self):
        subprocess.run([sys.executable, "-S", "-c", "import time; print('stuck'); time.sleep(99)"])

gymnasium.register("Stuck-v0", Stuck)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_leaves_no_process_behind(tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK)
    flags = [*FLAGS, "--env", "stuck:Stuck-v0", "--workers", "2", "--out", tmp_path / "run"]
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), "."]), "PYTHONUNBUFFERED": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "train.py", *flags]
    with subprocess.Popen(command, env=os.environ | paths, process_group=0, **pipes) as process:
        heard = ""
        while heard.count("stuck") < 2:
            heard += process.stdout.readline() or pytest.fail(process.stderr.read())
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
        errors = process.communicate(timeout=60)[1]  # Any process that is left holds these pipes.
    assert process.returncode == 130 and "Interrupted" in errors and "workers.py" not in errors
    assert stored(tmp_path / "run")["counts"]["env_steps"] == 32


def test_the_bar_moves_within_a_batch(tmp_path, monkeypatch):
    ticks = []
    monkeypatch.setattr("fdiv_torch.training.loop.Monitor.advance", lambda _, n: ticks.append(n))
    run(tmp_path, workers=2)
    assert ticks == [2] * 32


def test_workers_end_with_a_killed_parent(tmp_path):
    """Even while the simulator hangs."""
    (tmp_path / "hang.py").write_text(
        "import pathlib, time, gymnasium as gym\n"
        "class Hang(gym.Wrapper):\n"
        "    def step(self, action):\n"
        "        pathlib.Path('hanging').touch(); time.sleep(120)\n"
    )
    words = [
        "train",
        "--env",
        "CartPole-v1",
        "--wrappers",
        "hang:Hang",
        "--workers",
        "2",
        "--out",
        "run",
    ]
    parent = subprocess.Popen([Path(sys.executable).with_name("fdiv"), *words], cwd=tmp_path)
    while not (tmp_path / "hanging").exists():
        assert parent.poll() is None
        time.sleep(0.2)
    workers = psutil.Process(parent.pid).children(recursive=True)
    parent.kill()
    parent.wait()
    alive, deadline = workers, time.monotonic() + 30
    while alive and time.monotonic() < deadline:
        time.sleep(0.2)
        alive = [w for w in workers if w.is_running() and w.status() != psutil.STATUS_ZOMBIE]
    for worker in alive:
        worker.kill()
    assert workers and not alive
