"""A whole `fdiv train` command on an environment that sleeps 10 ms a step, by its workers."""

import subprocess
import sys
import tempfile
import time
from typing import Any

import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv

STEPS = 5120


class Slow(CartPoleEnv):
    def step(self, action: Any) -> Any:
        time.sleep(0.01)
        return super().step(action)


gym.register("Slow-v0", Slow, max_episode_steps=500)


def seconds(workers: int) -> float:
    """From the start of Python to its exit."""
    flags = f"--env benchmarks.workers:Slow-v0 --steps {STEPS} --workers {workers} --out"
    with tempfile.TemporaryDirectory() as out:
        command, start = [sys.executable, "train.py", *flags.split(), out], time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


if __name__ == "__main__":
    one, four = seconds(1), seconds(4)
    print(f"{STEPS} steps: 1 worker {one:.1f} s; 4 workers {four:.1f} s: {one / four:.1f}x")
