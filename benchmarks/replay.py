"""Learning from a replay buffer, with no config. Name the parts to run, or run all."""

import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import torch

from benchmarks import in_turn
from benchmarks.learning import trained
from benchmarks.logs import record
from benchmarks.logs import trained as player
from benchmarks.pictures import Noise
from benchmarks.referee import Reached, Referee
from benchmarks.results import Run, column, grid, measure, spread
from benchmarks.reweighted import Reweighted
from benchmarks.tasks import MUJOCO
from fdiv_torch import Transitions
from fdiv_torch.learning import ReplayLearner
from fdiv_torch.learning.replay import update as replay
from fdiv_torch.learning.replay.actions import RealActions
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.training import train
from fdiv_torch.training.replay import ReplayRun

SEEDS, RACE_SEEDS = range(60, 63), range(70, 73)
# Where the usual seeds were tuned on.
FRESH_SEEDS = {"benchmarks.noisy:benchmarks/Stake-v0": range(63, 66), "Acrobot-v1": range(80, 83)}
STEPS = {"Pendulum-v1": 6000, "CartPole-v1": 20_000, "LunarLander-v3": 100_000}
STEPS |= {"Acrobot-v1": 30_000}
STEPS |= {f"benchmarks.noisy:benchmarks/{name}-v0": 30_000 for name in ("Lottery", "Stake")}
STEPS |= dict.fromkeys(MUJOCO, 100_000)
# At 100,000 steps on the v4 tasks, over ten seeds, from the result files of SimbaV2.
PUBLISHED_SAC = dict(zip(MUJOCO, (1103, 690, 6156, 747), strict=True))
# The RL Zoo's settings (hyperparams/sac.yml), and the steps of the race.
SAC = {
    "Pendulum-v1": ({"learning_rate": 1e-3}, 20_000),
    "Hopper-v5": ({"learning_starts": 10_000}, 100_000),
}


def greedy(env: str, steps: int, seed: int, **settings: Any) -> Run:
    episodes = 2000 if "noisy" in env else 10 if env in MUJOCO else 30
    judged = {"noise": 0} if "Stake" in env else None  # It has the same mean, with less error.
    return trained(episodes, judged, env=env, steps=steps, seed=seed, method="replay", **settings)


def returns() -> None:
    ratios = []
    for env, steps in STEPS.items():
        seeds = FRESH_SEEDS.get(env, SEEDS)
        runs = measure("replay", greedy, grid(env=[env], steps=[steps], seed=seeds))
        found = column(runs, "greedy")
        print(f"{env}, {steps:,} steps: {spread(found)}", flush=True)
        ratios += [median(found) / PUBLISHED_SAC[env]] if env in MUJOCO else []
    print(f"MuJoCo: {geometric_mean(ratios):.2f} times SAC's published returns")


def discrete() -> None:
    """More tasks with a cost for each step."""
    for env in ("CliffWalking-v1", "Taxi-v4", "MountainCar-v0"):
        runs = measure("replay", greedy, grid(env=[env], steps=[20_000], seed=SEEDS))
        print(f"{env}: {spread(column(runs, 'greedy'))}", flush=True)


def stepped(step: str, **case: Any) -> Run:
    """With an η of next to nothing, the divergence is off."""
    with patch.object(replay, "RealActions", Reweighted if step == "reweighted" else RealActions):
        return greedy(eta=1e-9 if step == "off" else None, **case)


def alphas() -> None:
    """For discrete actions the step is the reweighted one already."""
    for env, steps in (("Pendulum-v1", 2000), ("CartPole-v1", 6000)):
        variants = [("off", 0.5), *(("default", alpha) for alpha in (0, 0.5, 1, 2))]
        variants += [("reweighted", alpha) for alpha in (0, 0.5, 1, 2) if "Pendulum" in env]
        for step, alpha in variants:
            cases = grid(env=[env], steps=[steps], step=[step], alpha=[alpha], seed=range(70, 75))
            found = column(measure("replay_alphas", stepped, cases), "greedy")
            print(f"{env}, {step}, α = {alpha}: {spread(found)}", flush=True)


@cache
def good_log() -> dict:
    return record("Pendulum-v1", player("Pendulum-v1", 60_000), 20_000)


def from_a_log() -> None:
    def work(seed: int) -> Run:
        return greedy("Pendulum-v1", 2000, seed, data=good_log())

    print(spread(column(measure("replay_from_a_log", work, grid(seed=SEEDS)), "greedy")))


def sac(task: str, seed: int) -> Run:
    """The whole run, and the seconds at which the mean of the last 20 returns set a record."""
    from stable_baselines3 import SAC as Peer

    referee, (settings, steps) = Referee(task), SAC[task]
    start = time.perf_counter()
    Peer("MlpPolicy", referee.make(), seed=seed, device="cpu", **settings).learn(steps)
    times = [
        (moment - start, mean)
        for moment, (_, mean) in zip(referee.moments, referee.curve, strict=True)
    ]
    best = [
        entry
        for at, entry in enumerate(times)
        if at >= 19 and all(entry[1] > x for _, x in times[19:at])
    ]
    return {
        "seconds": time.perf_counter() - start,
        "final": referee.curve[-1][1],
        "records": best[-40:],
    }


def ours(task: str, seed: int, goal: float) -> Run:
    referee, start = Referee(task, goal), time.perf_counter()
    try:
        with tempfile.TemporaryDirectory() as out:
            train(
                env=referee.make,
                method="replay",
                seed=seed,
                steps=SAC[task][1],
                out=out,
                progress=False,
            )
    except Reached:
        return {"seconds": time.perf_counter() - start, "steps": referee.steps}
    return {"seconds": float("inf"), "steps": float("inf")}


def race() -> None:
    """To the median of SAC's final returns, in training."""
    for task in SAC:
        peers = measure("sac", sac, grid(task=[task], seed=RACE_SEEDS), timed=True)
        goal, whole = median(column(peers, "final")), column(peers, "seconds")
        first = [
            next((t for t, mean in run["records"] if mean >= goal), float("inf")) for run in peers
        ]
        own = column(
            measure(
                "replay_race", ours, grid(task=[task], seed=RACE_SEEDS, goal=[goal]), timed=True
            ),
            "seconds",
        )
        print(f"{task}: SAC ends at {goal:.4g} after {spread(whole)} s")
        print(f"  SAC first meets it at {spread(first)} s")
        print(f"  ours meets it at {spread(own)} s")


def filled(rows: int) -> ReplayLearner:
    """With that many rows of Hopper's shapes."""
    learner = ReplayLearner(
        NetworkPolicy(11, reals=3, hidden=(128, 128), activation="relu", squashed=True),
        updates_per_step=1,
    )
    for _ in range(rows // 10_000):
        path, cut = torch.randn(10_001, 11), torch.rand(10_000) < 0.001
        learner.buffer.add(
            Transitions(path[:-1], torch.rand(10_000, 3), path[1:, 0], path[1:], truncated=cut),
            None,
            None,
        )
    return learner


def size() -> None:
    small, large, path = filled(10_000), filled(1_000_000), torch.randn(65, 11)
    batch = Transitions(path[:-1], torch.rand(64, 3), path[1:, 0], path[1:])
    few, many = in_turn(partial(small.update, batch), partial(large.update, batch), repeats=30)
    stored = large.buffer.changes()["slots"].values()
    print(f"A million rows: {sum(leaf.nbytes for leaf in stored) / 1e6:.0f} MB")
    print(
        f"An update: {few / 64 * 1e3:.2f} ms with ten thousand rows, and {many / 64 * 1e3:.2f} ms"
    )


def saved(task: str, steps: int) -> Run:
    """The seconds of a whole run, and of its saves."""
    save, spent = ReplayRun.save, []

    def timed(run: ReplayRun, folder: Path) -> None:
        start = time.perf_counter()
        save(run, folder)
        spent.append(time.perf_counter() - start)

    with tempfile.TemporaryDirectory() as out, patch.object(ReplayRun, "save", timed):
        env = Noise if task == "pictures" else task
        summary = train(env=env, method="replay", steps=steps, out=out, progress=False)
    return {"seconds": summary["seconds"], "saves": len(spent), "saving": sum(spent)}


def saving() -> None:
    cases = [{"task": "Hopper-v5", "steps": 16_000}, {"task": "pictures", "steps": 512}]
    print(*measure("replay_saving", saved, cases, timed=True), sep="\n")


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (returns, discrete, alphas, from_a_log, race, size, saving)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
