"""How well training learns, on seeds that were not tuned on. Name the parts to run, or run all."""

import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks import CONFIGS, SEEDS, THRESHOLDS
from fdiv_torch.training import evaluate, train

TAXI = max(env_id for env_id in gym.registry if env_id.startswith("Taxi-"))


def run(threshold: float, stop: bool, **settings: Any) -> dict[str, Any]:
    """A run's summary, with the steps at which the last 20 episodes first met the threshold."""
    reached = []

    def watch(row: dict[str, float]) -> bool:
        if row["episodes"] >= 20 and row["mean_return"] >= threshold:
            reached.append(row["env_steps"])
        return stop and bool(reached)

    with tempfile.TemporaryDirectory() as out:
        summary = train(out=out, progress=False, callback=watch, **settings)
        if not stop and threshold < math.inf:
            summary["greedy"] = evaluate(out, 20)["mean_return"]
    return {**summary, "reached": min(reached, default=math.inf)}


def runs(seeds: range, threshold: float, stop: bool = False, **settings: Any) -> Callable:
    """Do the runs two at a time. Return a function that gives one figure of them all."""
    jobs = (delayed(run)(threshold, stop, seed=seed, **settings) for seed in seeds)
    summaries = Parallel(2)(jobs)
    return lambda key: [summary[key] for summary in summaries]


def reached(of: Callable) -> str:
    return f"median {median(of('reached')):,} steps, most {max(of('reached')):,}"


def tables() -> None:
    for config in ("chain", "cliff_walking", "frozen_lake"):
        for alpha in (-1, 0, 0.5, 1):
            of = runs(range(10), math.inf, config=config, alpha=alpha)
            print(
                f"{config}, α = {alpha}: score {fmean(of('score')):.3f}, worst "
                f"{min(of('score')):.3f}; median {median(of('seconds')):.1f} s, most "
                f"{max(of('seconds')):.1f}"
            )


def networks() -> None:
    cases = [(e, config, alpha) for e, config in CONFIGS.items() for alpha in (0, 0.5, 1)]
    for env_id, config, alpha in [*cases, ("Pendulum-v1", "pendulum_fourier", 0.5)]:
        of = runs(SEEDS, THRESHOLDS[env_id], config=config, alpha=alpha)
        print(
            f"{config}, α = {alpha}: {reached(of)}; at the end the worst seed has "
            f"{min(of('mean_return')):.0f} in training, {min(of('greedy')):.0f} greedy"
        )


def distorted(env_id: str, scale: float = 1, shift: float = 0) -> gym.Env:
    env = gym.wrappers.TransformReward(gym.make(env_id), lambda reward: scale * reward)
    space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)
    return gym.wrappers.TransformObservation(env, lambda obs: obs + shift, space)


def defaults() -> None:
    for env_id, threshold in THRESHOLDS.items():
        for scale, shift in ((1, 0), (1000, 0), (0.001, 0), (1, 1000)):
            of = runs(
                range(5), scale * threshold, True, env=partial(distorted, env_id, scale, shift)
            )
            print(f"{env_id}, rewards x {scale}, observations + {shift}: {reached(of)}")
    print(f"{TAXI}: {reached(runs(range(5), 0, True, env=TAXI, steps=300_000))}")


def others() -> None:
    """The last four need Gymnasium's box2d and mujoco extras."""
    for env_id in (
        *("Blackjack-v1", "FrozenLake-v1", "CliffWalking-v1", "MountainCar-v0"),
        *("MountainCarContinuous-v0", "LunarLander-v3", "InvertedPendulum-v5", "Reacher-v5"),
        "Hopper-v5",
    ):
        returns = runs(range(2), math.inf, env=env_id)("mean_return")
        print(f"{env_id}: final returns {', '.join(f'{value:.4g}' for value in returns)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, networks, defaults, others)}
    for name in sys.argv[1:] or parts:
        parts[name]()
