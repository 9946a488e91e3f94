"""Final returns and learning curves with no config, beside Stable-Baselines3 PPO.

Each finished run is a file in --out, so the command can be stopped and continued. Runs share the
machine and are not timed. Afterwards each side is timed alone, on a stretch of each task.
"""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from benchmarks import noisy, zoo
from benchmarks.referee import Referee
from fdiv_torch.records.files import replace_file
from fdiv_torch.training import load_policy, train

STEPS = {"Lottery": 60_000, "Trap": 60_000, "Stake": 60_000, "LunarLander-v3": 300_000}
STEPS |= dict.fromkeys(
    ("Hopper-v5", "Walker2d-v5", "HalfCheetah-v5", "Ant-v5", "Breakout"), 500_000
)
STRETCH = 16_384  # Timed steps: a whole number of PPO's batches on every task.
POINTS = 100  # Of a curve.

Act = Callable[[Any], Any]


def ours(env_id: str, make: Callable[[], gym.Env], seed: int, steps: int) -> Act:
    with tempfile.TemporaryDirectory() as out:
        train(env=make, seed=seed, steps=steps, out=out, progress=False)
        return load_policy(out).act


SIDES = {"ours": ours, "PPO": zoo.ppo}


def referee_of(task: str) -> Referee:
    if task == "Breakout":
        from minatar.gym import register_envs

        if (env_id := "MinAtar/Breakout-v1") not in gym.registry:
            register_envs()
        return Referee(env_id, max_episode_steps=10_000)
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


def learn(path: Path, task: str, side: str, seed: int) -> None:
    referee = referee_of(task)
    act = SIDES[side](task, referee.make, seed, STEPS[task])
    curve = np.interp(grid(task), *zip(*referee.curve, strict=True))
    result = {"curve": curve.tolist(), "greedy": greedy(referee_of(task), act)}
    replace_file(path, json.dumps(result).encode())


def seconds(path: Path, task: str, side: str) -> float:
    """For the whole run, at the pace of the stretch."""
    stretch = STRETCH * (8 if task == "Breakout" else 1)  # There the sides are close.
    if not path.exists():
        start = time.perf_counter()
        SIDES[side](task, referee_of(task).make, 0, stretch)
        replace_file(path, json.dumps(time.perf_counter() - start).encode())
    return json.loads(path.read_text()) * STEPS[task] / stretch


def grid(task: str) -> np.ndarray:
    return np.linspace(0, STEPS[task], POINTS + 1)[1:]


def report(out: Path, runs: dict[tuple[str, str], list[dict]], tasks: tuple[str, ...]) -> None:
    figure = Figure(figsize=(11, 2.6 * -(-len(tasks) // 3)), layout="constrained")
    for side in SIDES.values():  # Untimed, so that neither pays for imports.
        side("CartPole-v1", Referee("CartPole-v1").make, 0, 512)
    for place, task in enumerate(tasks, 1):
        axes = figure.add_subplot(-(-len(tasks) // 3), 3, place, title=task)
        curves, times = {}, {}
        for side in SIDES:
            every = np.array([run["curve"] for run in runs[task, side]])
            curves[side] = np.median(every, 0)
            times[side] = seconds(out / f"{task}_{side}_seconds.json", task, side)
            axes.plot(grid(task) / 1000, curves[side], label=side.replace("ours", "fdiv_torch"))
            axes.fill_between(grid(task) / 1000, every.min(0), every.max(0), alpha=0.2)
            finals = [run["greedy"] for run in runs[task, side]]
            print(
                f"{task} {side}: {median(finals):.4g} ({', '.join(f'{x:.4g}' for x in finals)}), "
                f"{curves[side][-1]:.4g} in training, {times[side]:.0f} s"
            )
        axes.set(xlabel="thousand steps", ylabel="return in training" if place % 3 == 1 else "")
        if (level := curves["ours"] >= curves["PPO"][-1]).any():
            share = (level.argmax() + 1) / POINTS * times["ours"] / times["PPO"]
            print(f"{task}: PPO's final training return reached in {share:.2f} of its time")
    figure.axes[0].legend()
    figure.savefig(out / "curves.png", dpi=90)


def main(
    out: Path = Path("runs/tasks"),
    tasks: tuple[str, ...] = tuple(STEPS),
    seeds: tuple[int, ...] = (10, 11, 12),
    ppo_seeds: tuple[int, ...] = (10, 11, 12),
    jobs: int = 2,
) -> None:
    out.mkdir(parents=True, exist_ok=True)
    sides = {"ours": seeds, "PPO": ppo_seeds}
    paths = {
        (task, side, seed): out / f"{task}_{side}_{seed}.json"
        for task in tasks
        for side, chosen in sides.items()
        for seed in chosen
    }
    Parallel(jobs)(delayed(learn)(path, *run) for run, path in paths.items() if not path.exists())
    runs: dict[tuple[str, str], list[dict]] = {}
    for (task, side, _), path in paths.items():
        runs.setdefault((task, side), []).append(json.loads(path.read_text()))
    report(out, runs, tasks)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
