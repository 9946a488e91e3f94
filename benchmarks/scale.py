"""Time and memory at large sizes, each in a new process, and the time of `fdiv --help`. Linux."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import gymnasium as gym

from benchmarks import in_turn
from benchmarks.losses import random_batch, value_net
from fdiv_torch import AlphaDivergence, DualLoss
from fdiv_torch.training import train


class Ring(gym.Env):
    """100,000 states. Action 1 pays 1 and moves on by one; action 0 jumps anywhere."""

    observation_space = gym.spaces.Discrete(100_000)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(100_000))
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        self.state = (self.state + 1) % 100_000 if action else self.reset()[0]
        return self.state, float(action), False, False, {}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def loss(rows: int) -> tuple[float, float]:
    """Seconds for forward and backward, and the memory that the batch and the loss add."""
    dual = DualLoss(value_net(), AlphaDivergence(0.5), eta=1.0)
    dual(random_batch(10)).backward()
    before, batch = peak_megabytes(), random_batch(rows)
    (seconds,) = in_turn(lambda: dual(batch).backward(), repeats=7)
    return seconds, peak_megabytes() - before


def large_table() -> str:
    rewards: list[float] = []
    with tempfile.TemporaryDirectory() as out:
        summary = train(
            env=Ring,
            steps=1_000_000,
            iteration_steps=200_000,
            num_envs=100,
            out=out,
            progress=False,
            callback=lambda row: rewards.append(row["mean_reward"]),
        )
    return (
        f"100,000 states: reward a step from {rewards[0]:.2f} to {rewards[-1]:.2f} in "
        f"{summary['seconds']:.0f} s, peak {peak_megabytes():.0f} MB"
    )


def alone(work: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


if __name__ == "__main__":
    small, large = alone(loss, 100_000), alone(loss, 1_000_000)
    for unit, a, b in zip(("s", "MB"), small, large, strict=True):
        print(f"100,000 rows {a:.3g} {unit}; 1,000,000 rows {b:.4g} {unit}: {b / a:.1f}x")
    print(alone(large_table))
    command = [f"{sys.prefix}/bin/fdiv", "--help"]
    (seconds,) = in_turn(
        lambda: subprocess.run(command, check=True, capture_output=True), repeats=9
    )
    print(f"fdiv --help: {seconds:.2f} s")
