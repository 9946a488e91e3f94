"""Seconds until the last 20 episodes average the threshold, against two PPOs.

All clocks start before the environments and networks are made. Ours covers the run folder too.
"""

import math
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median

import tyro

from benchmarks import CONFIGS, THRESHOLDS, zoo
from benchmarks.referee import Reached, Referee
from fdiv_torch.training import train

MOST_STEPS = 300_000

Side = Callable[[Referee, int, int], object]


def ours(referee: Referee, seed: int, steps: int, config: bool = True) -> None:
    with tempfile.TemporaryDirectory() as out:
        name = CONFIGS[referee.env_id] if config else None
        train(name, env=referee.make, seed=seed, steps=steps, out=out, progress=False)


def ppo(referee: Referee, seed: int, steps: int) -> None:
    zoo.ppo(referee.env_id, referee.make, seed, steps)


def sbx(referee: Referee, seed: int, steps: int) -> None:
    """With the same settings, but for state-dependent noise, which it lacks."""
    from sbx import PPO

    zoo.ppo(referee.env_id, referee.make, seed, steps, PPO, use_sde=False, sde_sample_freq=-1)


class Compiling:
    """The seconds that JAX says it has spent on tracing and compiling."""

    def __init__(self) -> None:
        import jax.monitoring

        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start: float, end: float, **labels: object) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start, end))

    def take(self) -> float:
        """Since the last call. Spans nest, and each moment counts once."""
        total = reached = 0.0
        for start, end in sorted(self._spans):
            total, reached = total + max(end - max(start, reached), 0), max(reached, end)
        self._spans.clear()
        return total


def race(side: Side, env_id: str, seed: int, compiling: Compiling) -> tuple[float, ...]:
    """Seconds to the threshold, the same less compiling, steps, and the share in `env.step`."""
    compiling.take()
    referee, start = Referee(env_id, THRESHOLDS[env_id]), time.perf_counter()
    try:
        side(referee, seed, MOST_STEPS)
    except Reached:
        seconds = time.perf_counter() - start
        return seconds, seconds - compiling.take(), referee.steps, referee.stepping / seconds
    return math.inf, math.inf, math.inf, referee.stepping / (time.perf_counter() - start)


def main(seeds: tuple[int, ...] = tuple(range(30, 40))) -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX would take every core.
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    sides: dict[str, Side] = {"ours": ours, "no config": partial(ours, config=False)}
    sides |= {"PPO": ppo, "SBX": sbx}
    compiling, ratios = Compiling(), []
    for side in sides.values():  # Untimed, so that none pays for imports.
        side(Referee("CartPole-v1"), 0, 600)
    for env_id in THRESHOLDS:
        results = [[race(side, env_id, s, compiling) for side in sides.values()] for s in seeds]
        medians = {}
        for name, runs in zip(sides, zip(*results, strict=True), strict=True):
            medians[name], compiled, steps, share = map(median, zip(*runs, strict=True))
            each = ", ".join(f"{run[0]:.1f}" for run in runs)
            print(
                f"{env_id} {name}: {medians[name]:.2f} s ({each}), {compiled:.2f} s without "
                f"compiling, {steps:,} steps, {share:.0%} in env.step"
            )
        ratios.append([medians["PPO"] / medians[name] for name in ("ours", "no config")])
        print("{}: {:.1f}x sooner; {:.1f}x with no config".format(env_id, *ratios[-1]), flush=True)
    means = map(geometric_mean, zip(*ratios, strict=True))
    print("Geometric mean: {:.1f}x; {:.1f}x with no config".format(*means))


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
