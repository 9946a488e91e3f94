"""`policy_loss` against PPO's clip, in the loop of `examples/own_loop.py`. Nothing else differs.

Each side gets one setting for all tasks: its best of those below, on a seed that is not reported.
"""

import sys
import tempfile
from functools import partial
from statistics import fmean, geometric_mean, stdev

import numpy as np
import torch
from torch import Tensor

from benchmarks.results import Run, column, grid, measure, spread
from examples.own_loop import Args, main

# The returns that score 0 and 1: about those of random play, and of a good policy.
TASKS = {
    "CartPole-v1": (20, 500),
    "Acrobot-v1": (-500, -80),
    "Pendulum-v1": (-1300, -150),
    "Hopper-v5": (15, 1000),
}
SIZES = {"clip": (0.1, 0.2, 0.4, 0.8)} | dict.fromkeys(("-1", "0.5", "2"), (0.03, 0.1, 0.3, 1))
RATES, STEPS = {4: (0.003, 0.01), 16: (0.003,)}, 40_000  # The rates tried, by the number of epochs.
TUNING_SEEDS, SEEDS = [100], range(1, 6)


def clipped(log_prob: Tensor, old_log_prob: Tensor, advantage: Tensor, clip: float) -> Tensor:
    advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
    ratio = (log_prob - old_log_prob).exp()
    return -torch.min(advantage * ratio, advantage * ratio.clamp(1 - clip, 1 + clip)).mean()


def learn(epochs: int, side: str, size: float, lr: float, task: str, seed: int) -> Run:
    """The score is the mean over the whole of training."""
    with tempfile.TemporaryDirectory() as logdir:
        args = Args(task, seed, STEPS, epochs=epochs, lr=lr, bound=size, logdir=logdir)
        args.alpha = args.alpha if side == "clip" else float(side)
        curve = main(args, partial(clipped, clip=size) if side == "clip" else None)
    low, high = TASKS[task]
    score = np.nan_to_num((np.array(curve) - low) / (high - low)).mean()
    return {"score": max(score, 0.01), "final": curve[-1]}


def overall(runs: list[Run], **case: float) -> float:
    return geometric_mean(fmean(column(runs, "score", task=task, **case)) for task in TASKS)


def compare() -> None:
    for epochs, rates in RATES.items():
        for side, sizes in SIZES.items():
            fixed = {"epochs": [epochs], "side": [side]}
            cases = grid(**fixed, size=sizes, lr=rates, task=TASKS, seed=TUNING_SEEDS)
            tried = measure("clip", learn, cases)
            best = max(grid(size=sizes, lr=rates), key=lambda case: overall(tried, **case))
            chosen = {key: [value] for key, value in best.items()}
            runs = measure("clip", learn, grid(**fixed, **chosen, task=TASKS, seed=SEEDS))
            error = stdev(overall(runs, seed=seed) for seed in SEEDS) / len(SEEDS) ** 0.5
            each = ", ".join(f"{fmean(column(runs, 'score', task=task)):.3f}" for task in TASKS)
            print(f"{epochs} epochs, {side}, {best}: {overall(runs):.3f} ± {error:.3f} ({each})")


def as_shipped(task: str, seed: int) -> Run:
    with tempfile.TemporaryDirectory() as logdir:
        curve = main(Args(task, seed, logdir=logdir))
    return {"final": curve[-1], "last_tenth": fmean(curve[-len(curve) // 10 :])}


def example() -> None:
    for task in ("CartPole-v1", "Pendulum-v1"):
        runs = measure("own_loop", as_shipped, grid(task=[task], seed=range(6, 11)))
        print(task, *(spread(column(runs, key)) for key in ("final", "last_tenth")))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (example, compare)}
    for name in sys.argv[1:] or parts:
        parts[name]()
