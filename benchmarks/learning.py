"""How well training learns, on seeds that were not tuned on. Name the parts to run, or run all."""

import math
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks import CONFIGS, SEEDS, THRESHOLDS
from benchmarks.results import column, grid, measure
from fdiv_torch.training import evaluate, train

TAXI = max(env_id for env_id in gym.registry if env_id.startswith("Taxi-"))
JOBS = int(os.environ.get("JOBS", 2))


def run(threshold: float, stop: bool, episodes: int, **settings: Any) -> dict[str, Any]:
    """A run's summary, with the steps at which the last 20 episodes first met the threshold."""
    reached = []

    def watch(row: dict[str, float]) -> bool:
        if row["episodes"] >= 20 and row["mean_return"] >= threshold:
            reached.append(row["env_steps"])
        return stop and bool(reached)

    with tempfile.TemporaryDirectory() as out:
        summary = train(out=out, progress=False, callback=watch, **settings)
        if episodes:
            summary["greedy"] = evaluate(out, episodes, env=settings.get("env"))["mean_return"]
    return {**summary, "reached": min(reached, default=math.inf)}


def runs(
    seeds: range, threshold: float, stop: bool = False, episodes: int = 0, **settings: Any
) -> Callable:
    """Do the runs JOBS at a time. Return a function that gives one figure of them all."""
    jobs = (delayed(run)(threshold, stop, episodes, seed=seed, **settings) for seed in seeds)
    summaries = Parallel(JOBS)(jobs)
    return lambda key: [summary[key] for summary in summaries]


def reached(of: Callable) -> str:
    return f"median {median(of('reached')):,} steps, most {max(of('reached')):,}"


def ending(of: Callable) -> str:
    return f"the worst end is {min(of('mean_return')):.0f}, or {min(of('greedy')):.0f} greedy"


def score(config: str, alpha: float, seed: int) -> dict[str, float]:
    return {"score": run(math.inf, False, 0, config=config, alpha=alpha, seed=seed)["score"]}


def tables() -> None:
    for config in ("chain", "cliff_walking", "frozen_lake"):
        cases = grid(config=[config], alpha=(-1, 0, 0.5, 1, 2), seed=range(40, 45))
        print(f"{config}: worst score {min(column(measure('tables', score, cases), 'score')):.4f}")


def large_tables() -> None:
    """One at a time, as they are timed."""
    for env_id, steps in (("FrozenLake8x8-v1", 500_000), (TAXI, 100_000)):
        for seed in range(20, 25):
            summary = run(math.inf, False, 1000, env=env_id, steps=steps, seed=seed)
            print(f"{env_id}: {summary['greedy']:.3f} in {summary['seconds']:.1f} s", flush=True)


def configs() -> None:
    for env_id, config in [*CONFIGS.items(), ("Pendulum-v1", "pendulum_fourier")]:
        of = runs(SEEDS, THRESHOLDS[env_id], episodes=50, config=config)
        print(f"{config}: {reached(of)}; {ending(of)}", flush=True)


def alphas() -> None:
    for env_id, threshold in THRESHOLDS.items():
        for alpha in (-1, 0, 1, 2):
            of = runs(SEEDS, threshold, True, env=env_id, alpha=alpha)
            print(f"{env_id}, α = {alpha}: {reached(of)}", flush=True)


def distorted(env_id: str, scale: float = 1, shift: float = 0) -> gym.Env:
    env = gym.wrappers.TransformReward(gym.make(env_id), lambda reward: scale * reward)
    space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)
    return gym.wrappers.TransformObservation(env, lambda obs: obs + shift, space)


def defaults() -> None:
    for env_id, threshold in THRESHOLDS.items():
        of = runs(SEEDS, threshold, episodes=50, env=env_id)
        print(f"{env_id}: {reached(of)}; {ending(of)}")
        for scale, shift in ((1000, 0), (0.001, 0), (1, 1000)):
            env = partial(distorted, env_id, scale, shift)
            of = runs(SEEDS, scale * threshold, True, env=env)
            print(f"{env_id}, rewards x {scale}, observations + {shift}: {reached(of)}", flush=True)


def others() -> None:
    """The last four need Gymnasium's box2d and mujoco extras."""
    for env_id in (
        *("Blackjack-v1", "FrozenLake-v1", "CliffWalking-v1", "MountainCar-v0"),
        *("MountainCarContinuous-v0", "LunarLander-v3", "InvertedPendulum-v5", "Reacher-v5"),
        "Hopper-v5",
    ):
        returns = runs(range(2), math.inf, env=env_id)("mean_return")
        print(
            f"{env_id}: final returns {', '.join(f'{value:.4g}' for value in returns)}", flush=True
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (tables, large_tables, configs, defaults, others, alphas)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
