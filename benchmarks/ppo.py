"""Seconds until the last 20 episodes average the threshold, against Stable-Baselines3 PPO.

Both clocks start before the environments and networks are made. Ours covers the run folder too.
"""

import math
import tempfile
import time
from statistics import fmean, geometric_mean, median
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks import CONFIGS, SEEDS, THRESHOLDS
from fdiv_torch.training import train

MOST_STEPS = 300_000


def falling(first: float) -> Any:
    """Linear over 100,000 steps. PPO passes the share of MOST_STEPS that is left."""
    return lambda left: first * max(1 - (1 - left) * MOST_STEPS / 100_000, 0)


# The RL Zoo's settings: the number of environments, and PPO's arguments.
ZOO: dict[str, tuple[int, dict[str, Any]]] = {
    "CartPole-v1": (
        8,
        {"n_steps": 32, "batch_size": 256, "n_epochs": 20, "gamma": 0.98, "gae_lambda": 0.8}
        | {"learning_rate": falling(1e-3), "clip_range": falling(0.2)},
    ),
    "Acrobot-v1": (16, {"n_steps": 256, "n_epochs": 4, "gamma": 0.99, "gae_lambda": 0.94}),
    "Pendulum-v1": (
        4,
        {"n_steps": 1024, "n_epochs": 10, "gamma": 0.9, "gae_lambda": 0.95}
        | {"learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4},
    ),
}


class Reached(Exception):
    """Ends a run at the very step that meets the threshold."""


class Referee:
    """Makes the environments of either side, and watches their episodes."""

    def __init__(self, env_id: str) -> None:
        self.env_id, self.steps, self.stepping = env_id, 0, 0.0
        self.returns: list[float] = []

    def make(self) -> gym.Env:
        return Watched(gym.make(self.env_id), self)


class Watched(gym.Wrapper):
    def __init__(self, env: gym.Env, referee: Referee) -> None:
        super().__init__(env)
        self.referee, self.total = referee, 0.0

    def step(self, action: Any) -> Any:
        referee, start = self.referee, time.perf_counter()
        _, reward, terminated, truncated, _ = outcome = self.env.step(action)
        referee.stepping += time.perf_counter() - start
        referee.steps += 1
        self.total += float(reward)
        if terminated or truncated:
            referee.returns.append(self.total)
            self.total, last = 0.0, referee.returns[-20:]
            if len(last) == 20 and fmean(last) >= THRESHOLDS[referee.env_id]:
                raise Reached
        return outcome


def ours(referee: Referee, seed: int, steps: int) -> None:
    with tempfile.TemporaryDirectory() as out:
        config = CONFIGS[referee.env_id]
        train(config, env=referee.make, seed=seed, steps=steps, out=out, progress=False)


def ppo(referee: Referee, seed: int, steps: int) -> None:
    count, settings = ZOO[referee.env_id]
    envs = make_vec_env(referee.make, count, seed)
    if referee.env_id == "Acrobot-v1":
        envs = VecNormalize(envs)
    PPO("MlpPolicy", envs, seed=seed, device="cpu", **settings).learn(steps)


def race(side: Any, env_id: str, seed: int) -> tuple[float, float, float]:
    """Seconds and steps to the threshold, and the share of the time inside `env.step`."""
    referee, start = Referee(env_id), time.perf_counter()
    try:
        side(referee, seed, MOST_STEPS)
    except Reached:
        seconds = time.perf_counter() - start
        return seconds, referee.steps, referee.stepping / seconds
    return math.inf, math.inf, referee.stepping / (time.perf_counter() - start)


if __name__ == "__main__":
    ratios = []
    for env_id in THRESHOLDS:
        for side in (ours, ppo):  # Untimed, so that neither pays for imports.
            side(Referee(env_id), 0, 1000)
        results = [[race(side, env_id, seed) for side in (ours, ppo)] for seed in SEEDS]
        medians = []
        for name, runs in zip(("ours", "PPO"), zip(*results, strict=True), strict=True):
            seconds, steps, share = map(median, zip(*runs, strict=True))
            each = ", ".join(f"{run[0]:.1f}" for run in runs)
            print(
                f"{env_id} {name}: {seconds:.2f} s ({each}), {steps:,} steps, "
                f"{share:.0%} in env.step"
            )
            medians.append(seconds)
        ratios.append(medians[1] / medians[0])
        print(f"{env_id}: {ratios[-1]:.1f}x sooner", flush=True)
    print(f"Geometric mean: {geometric_mean(ratios):.1f}x")
