"""Seconds until the last 20 training episodes average a threshold. Name the parts, or run all.

All clocks start before the environments and networks are made. Ours covers the run folder too.
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from statistics import geometric_mean, median
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from benchmarks import CONFIGS, THRESHOLDS, hidden, zoo
from benchmarks.referee import Reached, Referee
from benchmarks.results import Run, column, grid, measure, spread
from fdiv_torch.training import train

MOST_STEPS = 300_000
SEEDS = range(40, 50)


def ours(referee: Referee, seed: int, steps: int, config: bool = False, **settings: Any) -> None:
    with tempfile.TemporaryDirectory() as out:
        name = CONFIGS[referee.env_id] if config else None
        train(name, env=referee.make, seed=seed, steps=steps, out=out, progress=False, **settings)


def peer(referee: Referee, seed: int, steps: int) -> None:
    zoo.ppo(referee.env_id, referee.make, seed, steps)


SIDES: dict[str, Callable[[Referee, int, int], object]] = {"ours": ours, "PPO": peer}
SIDES |= {"ours, config": partial(ours, config=True), "ours, memory": partial(ours, memory=64)}
SIDES |= {"RecurrentPPO": peer}


@cache
def warm_up(task: str, side: str) -> None:
    """Untimed, so that no side pays for imports."""
    SIDES[side](Referee(task), 0, 600)


def race(task: str, seed: int, side: str) -> Run:
    warm_up(task, side)
    referee, start = Referee(task, (THRESHOLDS | hidden.THRESHOLDS)[task]), time.perf_counter()
    try:
        SIDES[side](referee, seed, MOST_STEPS)
    except Reached:
        return {"seconds": time.perf_counter() - start, "steps": referee.steps}
    return {"seconds": math.inf, "steps": math.inf}


def compare(tasks: dict[str, int], sides: list[str], seeds: range) -> None:
    """The last side is the peer."""
    runs = measure("races", race, grid(task=tasks, seed=seeds, side=sides), timed=True)
    for side in sides:
        ratios = []
        for task in tasks:
            own, theirs = (column(runs, "seconds", task=task, side=x) for x in (side, sides[-1]))
            steps = spread(column(runs, "steps", task=task, side=side), ",.0f")
            print(f"{task}, {side}: {spread(own, '.1f')} s, {steps} steps")
            ratios.append(median(theirs) / median(own))
        each = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        print(f"{side}: {geometric_mean(ratios):.1f} times sooner ({each})", flush=True)


def small() -> None:
    compare(THRESHOLDS, ["ours", "ours, config", "PPO"], SEEDS)


def memory() -> None:
    compare(hidden.THRESHOLDS, ["ours, memory", "RecurrentPPO"], SEEDS[:3])


def through(seed: int, kind: str) -> Run:
    makers = [partial(gym.make, "CartPole-v1")] * 8
    envs: Any = makers[0] if kind == "copies" else partial(gym.make_vec, "CartPole-v1", 8)
    if kind in AutoresetMode.__members__:
        envs = partial(SyncVectorEnv, makers, autoreset_mode=AutoresetMode[kind])
    with tempfile.TemporaryDirectory() as out:
        summary = train(env=envs, seed=seed, target_return=475, out=out, progress=False)
    return {
        "seconds": summary["seconds"],
        "steps": summary["env_steps"],
        "stopped": summary["stopped"],
    }


def vectors() -> None:
    """CartPole through each kind of vector environment."""
    kinds = ["copies", "native", *AutoresetMode.__members__]
    runs = measure("vectors", through, grid(seed=SEEDS, kind=kinds), timed=True)
    for kind in kinds:
        seconds, steps, stopped = (
            column(runs, key, kind=kind) for key in ("seconds", "steps", "stopped")
        )
        print(
            f"{kind}: {spread(seconds, '.2f')} s, {spread(steps, ',.0f')} steps, "
            f"{stopped.count('target')} reached"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, memory, vectors)}
    for name in sys.argv[1:] or parts:
        parts[name]()
