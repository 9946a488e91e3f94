"""Peak memory of training on 84 x 84 x 3 pictures, at the largest default batch. Linux."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.scale import peak_megabytes
from fdiv_torch.training import train


class Noise(gym.Env):
    """A new random picture at every step."""

    observation_space = gym.spaces.Box(0, 255, (84, 84, 3), np.uint8)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return self.np_random.integers(256, size=(84, 84, 3), dtype=np.uint8), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        return self.reset()[0], float(action), self.np_random.random() < 0.01, False, {}


def defaults() -> dict[str, Any]:
    """The settings of a long run, which is stopped after its first batch."""
    with tempfile.TemporaryDirectory() as out:
        train(env=Noise, steps=10_000_000, out=out, callback=lambda row: True, progress=False)
        return tomllib.loads(Path(out, "config.toml").read_text("utf-8"))


if __name__ == "__main__":
    config = defaults()
    rows = round(config["iteration_steps"] * config["growth"])
    # The last batch takes in what is left, and so is up to half as large again.
    steps = rows + rows * 3 // 2 - config["num_envs"]
    with tempfile.TemporaryDirectory() as out:
        train(env=Noise, steps=steps, iteration_steps=rows, out=out, progress=False)
    print(f"Batches of {rows} and {steps - rows} pictures: peak {peak_megabytes():.0f} MB")
