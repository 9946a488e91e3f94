"""Run each from the top of the checkout, as `python -m benchmarks.NAME`, on an idle machine."""

import time
from collections.abc import Callable
from statistics import median

import torch

torch.set_num_threads(1)

THRESHOLDS = {"CartPole-v1": 475, "Acrobot-v1": -100, "Pendulum-v1": -250}
CONFIGS = {"CartPole-v1": "cartpole", "Acrobot-v1": "acrobot", "Pendulum-v1": "pendulum"}


def in_turn(*works: Callable[[], object], repeats: int) -> list[float]:
    """Median seconds of each work. They alternate, after one untimed round."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, times in zip(works, seconds, strict=True):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return [median(times[1:]) for times in seconds]
