"""Tensor environments: the seconds to one return, against rsl_rl's PPO. Name the parts, or run all.

A clock starts before the simulator is made, and stops once the copies' latest episodes average the
goal. rsl_rl gets its best of some settings, on a seed not reported.
"""

import contextlib
import io
import math
import sys
import tempfile
import time
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.referee import Reached
from benchmarks.results import Run, column, grid, measure, spread
from examples.tensor_env import SwingUp
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.training import evaluate, train
from tests.tensor_envs import Pendulums

DEVICE, COPIES = ("cuda", 4096) if torch.cuda.is_available() else ("cpu", 256)
# The simulator, the goal, and the factor on rsl_rl's rewards: Isaac Lab multiplies them by dt.
TASKS: dict[str, Any] = {"pendulums": (Pendulums, -250, 0.05), "swing-up": (SwingUp, 200, 0.03)}
SEEDS, TUNING_SEED, MOST_STEPS = (1, 2, 3), 100, 5000  # Steps of each copy.
# Over rsl_rl's own defaults, with 24 steps of each copy.
PEER: dict[str, dict[str, Any]] = {
    "usual": {},
    "long, wide steps": {"steps": 32, "desired_kl": 0.03, "entropy_coef": 0.02},
    "short, wide steps": {"steps": 12, "desired_kl": 0.04, "num_learning_epochs": 3},
    "short horizon": {"steps": 12, "desired_kl": 0.02, "gamma": 0.97, "lam": 0.9},
}


class Watched:
    """It raises `Reached`, and looks every tenth step."""

    def __init__(self, task: str, copies: int = COPIES) -> None:
        kind, self.goal, self.scale = TASKS[task]
        self.envs, self.steps = kind(copies, DEVICE), 0
        self.totals, self.latest = (
            torch.zeros(copies, device=DEVICE),
            torch.full((copies,), -math.inf, device=DEVICE),
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.envs, name)

    def step(self, action: Tensor) -> tuple[Any, ...]:
        _, reward, terminated, truncated, _ = outcome = self.envs.step(action)
        self.totals, self.steps, ended = (
            self.totals + reward,
            self.steps + 1,
            terminated | truncated,
        )
        self.latest, self.totals = self.totals.where(ended, self.latest), self.totals * ~ended
        if self.steps % 10 == 0 and self.latest.mean() >= self.goal:
            raise Reached
        return outcome


def ours(envs: Watched, seed: int, **settings: Any) -> None:
    with tempfile.TemporaryDirectory() as out:
        steps = MOST_STEPS * envs.num_envs
        train(env=envs, seed=seed, steps=steps, out=out, progress=False, **settings)


class ForPeer:
    def __init__(self, envs: Watched, seed: int) -> None:
        self.envs, self.num_envs, self.num_actions, self.cfg = envs, envs.num_envs, 1, {}
        self.device, self.obs = DEVICE, envs.reset(seed=seed)[0]
        self.reach = float(envs.single_action_space.high[0])

    def get_observations(self) -> Any:
        from tensordict import TensorDict

        return TensorDict({"policy": self.obs.clone()}, [self.num_envs])

    def step(self, action: Tensor) -> tuple[Any, ...]:
        self.obs, reward, terminated, truncated, _ = self.envs.step(self.reach * action)
        extras = {"time_outs": truncated & ~terminated}
        return self.get_observations(), reward * self.envs.scale, terminated | truncated, extras


def peer(envs: Watched, seed: int, steps: int = 24, **settings: Any) -> None:
    from rsl_rl.runners import OnPolicyRunner

    net = {"class_name": "MLPModel", "hidden_dims": [64, 64], "obs_normalization": True}
    config = {
        "num_steps_per_env": steps,
        "save_interval": 10**9,
        "obs_groups": {"actor": ["policy"], "critic": ["policy"]},
        "algorithm": {"class_name": "PPO", "entropy_coef": 0.005, **settings},
        "actor": net | {"distribution_cfg": {"class_name": "GaussianDistribution"}},
        "critic": dict(net),
    }
    with contextlib.redirect_stdout(io.StringIO()):
        OnPolicyRunner(ForPeer(envs, seed), config, device=DEVICE).learn(MOST_STEPS // steps)


def race(task: str, side: str, seed: int, copies: int = COPIES, **settings: Any) -> Run:
    import rsl_rl.runners  # noqa: F401  No side pays for imports.

    start, envs = time.perf_counter(), Watched(task, copies)
    try:
        if side in PEER:
            peer(envs, seed, **PEER[side])
        else:
            ours(envs, seed, compile=side == "compiled", **settings)
    except Reached:
        return {"seconds": time.perf_counter() - start, "steps": envs.steps * copies}
    return {"seconds": math.inf, "steps": math.inf}


def show(runs: list[Run], **case: Any) -> float:
    seconds, steps = (column(runs, key, **case) for key in ("seconds", "steps"))
    print(*case.values(), f"{spread(seconds, '.1f')} s, {spread(steps, ',.0f')} steps", flush=True)
    return median(seconds)


def against_rsl_rl() -> None:
    for task in TASKS:
        fixed = {"task": [task], "copies": [COPIES]}
        tried = measure("tensors", race, grid(**fixed, side=PEER, seed=[TUNING_SEED]), timed=True)
        sides = "ours", min(tried, key=lambda run: run["seconds"])["side"]
        runs = measure("tensors", race, grid(**fixed, seed=SEEDS, side=sides), timed=True)
        own, theirs = (show(runs, task=task, side=side) for side in sides)
        print(f"{task}: {theirs / own:.1f} times sooner")


def compiled() -> None:
    cases = grid(task=["swing-up"], copies=[COPIES], side=["compiled"], seed=SEEDS)
    show(measure("tensors", race, cases), side="compiled")


def copies() -> None:
    for count in (16, 4096, 16_384):
        cases = grid(task=["pendulums"], copies=[count], side=["ours"], seed=SEEDS[:1])
        show(measure("tensors", race, cases), copies=count)


def final_return(held: bool, seed: int) -> Run:
    """Of the likeliest actions. Each seed stops in another phase of the episodes."""
    free = patch.object(Temperature, "held", lambda own, eta, *given: eta)
    with tempfile.TemporaryDirectory() as out, contextlib.nullcontext() if held else free:
        train(env=Pendulums(512), seed=seed, steps=512 * 20 * (50 + seed), out=out, progress=False)
        return {"greedy": evaluate(out, 512, env=Pendulums(512))["mean_return"]}


def in_step() -> None:
    """Copies that all begin their episodes together, with η held within episodes and without."""
    runs = measure("tensors_in_step", final_return, grid(seed=range(1, 11), held=[True, False]))
    for held in (True, False):
        print(f"held: {held}, {spread(column(runs, 'greedy', held=held))}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (against_rsl_rl, compiled, copies, in_step)}
    for name in sys.argv[1:] or parts:
        parts[name]()
