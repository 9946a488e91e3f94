"""How well training learns, on seeds that were not tuned on. Name the parts to run, or run all."""

import sys
import tempfile
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import THRESHOLDS, hidden
from benchmarks.results import Run, column, grid, measure, spread
from fdiv_torch.training import evaluate, train

SEEDS = range(40, 45)
TAXI = max(env_id for env_id in gym.registry if env_id.startswith("Taxi-"))


def trained(episodes: int = 0, judged: dict | None = None, **settings: Any) -> Run:
    """A run's steps, its exact score, and the return of its likeliest actions.

    The environment that gives that return takes the arguments in `judged`.
    """
    with tempfile.TemporaryDirectory() as out:
        summary = train(out=out, progress=False, **settings)
        found = {"taken": summary["env_steps"]} | {k: summary[k] for k in ["score"] if k in summary}
        if episodes:
            found["greedy"] = evaluate(out, episodes, env_kwargs=judged)["mean_return"]
        return found


def tables() -> None:
    for config in ("chain", "cliff_walking", "frozen_lake"):
        runs = measure(
            "tables", trained, grid(config=[config], alpha=(-1, 0, 0.5, 1, 2), seed=SEEDS)
        )
        print(f"{config}: worst score {min(column(runs, 'score')):.4f}", flush=True)


def returns(tasks: dict[str, int], seeds: range, episodes: int, **settings: Any) -> None:
    for env_id, steps in tasks.items():
        cases = grid(env=[env_id], steps=[steps], episodes=[episodes], seed=seeds)
        runs = measure("returns", trained, [case | settings for case in cases])
        print(f"{env_id}, {steps:,} steps: {spread(column(runs, 'greedy'))}", flush=True)


def large_tables() -> None:
    returns({"FrozenLake8x8-v1": 500_000, TAXI: 100_000}, SEEDS, 1000)


def memory() -> None:
    tasks = dict.fromkeys(hidden.THRESHOLDS, 100_000) | {"benchmarks/Cue-v0": 100_000}
    tasks = {f"benchmarks.hidden:{env_id}": steps for env_id, steps in tasks.items()}
    returns(tasks, SEEDS[:3], 50, memory=64)


def distorted(env_id: str, scale: float, shift: float) -> gym.Env:
    env = gym.wrappers.TransformReward(gym.make(env_id), lambda reward: scale * reward)
    space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)
    return gym.wrappers.TransformObservation(env, lambda obs: obs + shift, space)


def reach(task: str, seed: int, alpha: float, scale: float, shift: float) -> Run:
    env, target = partial(distorted, task, scale, shift), scale * THRESHOLDS[task]
    return trained(env=env, seed=seed, alpha=alpha, target_return=target)


def variants() -> None:
    """The steps to each small task's threshold, by α and with its numbers distorted."""
    changes = [{"alpha": alpha} for alpha in (-1, 0, 0.5, 1, 2)]
    for change in [*changes, {"scale": 1000}, {"scale": 0.001}, {"shift": 1000}]:
        usual = {"alpha": 0.5, "scale": 1, "shift": 0} | change
        runs = measure(
            "variants", reach, [case | usual for case in grid(task=THRESHOLDS, seed=SEEDS)]
        )
        steps = (
            spread([n / 1000 for n in column(runs, "taken", task=task)], ".0f")
            for task in THRESHOLDS
        )
        print(change, *steps, sep=" | ", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, large_tables, memory, variants)}
    for name in sys.argv[1:] or parts:
        parts[name]()
