"""Final returns and learning curves with no config, beside Stable-Baselines3's PPO."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from matplotlib.figure import Figure

from benchmarks import noisy, zoo
from benchmarks.referee import Referee
from benchmarks.results import Run, column, grid, measure, spread
from fdiv_torch.training import load_policy, train

MUJOCO = "Hopper-v5", "Walker2d-v5", "HalfCheetah-v5", "Ant-v5"
STEPS = {"Lottery": 60_000, "Trap": 60_000, "Stake": 60_000, "LunarLander-v3": 300_000}
STEPS |= dict.fromkeys(MUJOCO, 500_000)
SEEDS = 50, 51, 52, 53, 54  # The first three on MuJoCo.
POINTS = 25  # Of a curve.

Act = Callable[[Any], Any]


def ours(env_id: str, make: Callable[[], gym.Env], seed: int, steps: int) -> Act:
    with tempfile.TemporaryDirectory() as out:
        train(env=make, seed=seed, steps=steps, out=out, progress=False)
        return load_policy(out).act


SIDES = {"ours": ours, "PPO": zoo.ppo, "untuned PPO": lambda _, *rest: zoo.ppo("untuned", *rest)}
# Where the Zoo's settings end far below their published return, PPO gets more steps or others.
SECOND_TRY = {"LunarLander-v3": ("PPO", 1_000_000), "Hopper-v5": ("untuned PPO", 500_000)}


def referee_of(task: str) -> Referee:
    return Referee(f"benchmarks/{task}-v0" if hasattr(noisy, task) else task)


def greedy(referee: Referee, act: Act) -> float:
    """The mean return of 10 episodes, or of as many as fill 10,000 steps, or 100,000 if noisy."""
    env = referee.make()
    least = 100_000 if isinstance(env.unwrapped, noisy.Task) else 10_000
    while len(referee.returns) < 10 or referee.steps < least:
        (obs, _), over = env.reset(seed=10**6 + len(referee.returns)), False
        while not over:
            obs, _, *ends, _ = env.step(act(obs))
            over = any(ends)
    return fmean(referee.returns)


def learn(task: str, side: str, seed: int, steps: int) -> Run:
    referee = referee_of(task)
    act = SIDES[side](task, referee.make, seed, steps)
    curve = np.interp(points(steps), *zip(*referee.curve, strict=True))
    return {"greedy": greedy(referee_of(task), act), "curve": curve.tolist()}


def points(steps: int) -> np.ndarray:
    return np.linspace(0, steps, POINTS + 1)[1:]


def main(
    tasks: tuple[str, ...] = tuple(STEPS),
    sides: tuple[str, ...] = ("ours", "PPO"),
    plot: Path | None = None,
) -> None:
    rows = -(-len(tasks) // 4)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    for place, task in enumerate(tasks, 1):
        axes = figure.add_subplot(rows, 4, place, title=task, xlabel="thousand steps")
        seeds, tries = SEEDS[:3] if task in MUJOCO else SEEDS, [(x, STEPS[task]) for x in sides]
        if task in SECOND_TRY and "PPO" in sides:
            tries.append(SECOND_TRY[task])
        for side, steps in tries:
            runs = measure(
                "tasks", learn, grid(task=[task], side=[side], seed=seeds, steps=[steps])
            )
            print(f"{task}, {side}, {steps:,} steps: {spread(column(runs, 'greedy'))}", flush=True)
            if steps == STEPS[task]:
                curves, x = np.array(column(runs, "curve")), points(steps) / 1000
                axes.plot(x, np.median(curves, 0), label=side.replace("ours", "fdiv_torch"))
                axes.fill_between(x, curves.min(0), curves.max(0), alpha=0.2)
    fullest = max(figure.axes, key=lambda axes: len(axes.lines))
    figure.legend(handles=list(fullest.lines), loc="outside upper center", ncols=3)
    figure.supylabel("return in training")
    if plot:
        figure.savefig(plot, dpi=90)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
