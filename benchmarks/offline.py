"""Returns from logs with no config, and a race against d3rlpy."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
import tyro
from joblib import Parallel, delayed

from benchmarks.logs import Arrays, published, record, trained
from fdiv_torch.training import load_policy, train

TASKS = {"CartPole": "CartPole-v1", "random Pendulum": "Pendulum-v1"}
TASKS |= {"good Pendulum": "Pendulum-v1", "Hopper": "Hopper-v5"}
TASKS |= {"Lottery": "benchmarks.noisy:benchmarks/Lottery-v0"}
FILES = {"CartPole": "cartpole_v1.1.0.h5", "random Pendulum": "pendulum_random_v1.1.0.h5"}
CASES = {"returns": [{}, {"scale": 1e3}, {"scale": 1e-3}], "alphas": [{"alpha": 0.5}, {"alpha": 1}]}
EPISODES = 30


def make_log(name: str, folder: Path, out: Path) -> Path:
    """An NPZ file in `out`, made once."""
    path, env_id = out / f"{name}.npz", TASKS[name]
    if not path.exists():
        if name in FILES:
            log = published(folder / FILES[name])
        elif name == "Lottery":
            log = record(env_id, None, 20_000)
        elif name == "Hopper":  # At about a third of what it would reach.
            log = record(env_id, trained(env_id, 500_000, until=1100), 100_000)
        else:
            log = record(env_id, trained(env_id, 60_000), 20_000)
        np.savez(path, **log)
    return path


def returns(name: str, act: Any) -> float:
    """Every policy meets the same starts."""
    env, totals = gym.make(TASKS[name]), []
    for episode in range(EPISODES):
        (obs, _), over, total = env.reset(seed=10**6 + episode), False, 0.0
        while not over:
            obs, reward, *ends, _ = env.step(act(obs))
            total, over = total + float(reward), any(ends)
        totals.append(total)
    return fmean(totals)


def ours(path: Path, seed: int, scale: float = 1, **settings: Any) -> tuple[float, float]:
    """The final policy's return, and the seconds. Training is told of no environment."""
    log: Arrays = dict(np.load(path))
    log["rewards"] = scale * log["rewards"]
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        train(data=log, seed=seed, out=out, progress=False, **settings)
        seconds = time.perf_counter() - start
        return returns(path.stem, load_policy(out).act), seconds


def peer(python: Path, job: str, updates: int, path: Path, seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        script, file = Path(__file__).with_name("d3rlpy_peer.py"), Path(out, "policy.pt")
        command = [python, "-P", script, path, job, str(updates), str(seed), file]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        policy = torch.jit.load(file)
    found = returns(path.stem, lambda obs: policy(torch.tensor(obs)[None])[0].detach().numpy())
    return found, float(printed.split()[-1])


def listed(results: Sequence[tuple[float, float]]) -> str:
    return ", ".join(f"{found:.4g}" for found, _ in results)


def race(python: Path, path: Path, seeds: tuple[int, ...], updates: int) -> None:
    """The sides take turns. No clock covers imports."""
    ours(path, 0, updates=1)
    sides = {"ours": ours, "d3rlpy": partial(peer, python, "improve", updates)}
    sides["cloning"] = partial(peer, python, "clone", updates)
    results = [[side(path, seed) for side in sides.values()] for seed in seeds]
    for name, runs in zip(sides, zip(*results, strict=True), strict=True):
        print(f"  {name}: {listed(runs)} in {median(s for _, s in runs):.1f} s", flush=True)


def main(
    folder: Path,
    /,
    part: Literal["returns", "alphas", "peers"] = "returns",
    python: Path = Path("python"),
    peer_updates: int = 4000,
    out: Path = Path("runs/logs"),
    seeds: tuple[int, ...] = (20, 21, 22, 23, 24),
    jobs: int = 2,
) -> None:
    """
    Args:
        folder: It holds the two published logs.
        part: Returns at three scales of reward, returns by α, or the race.
        python: For the race, that of an environment which has d3rlpy.
    """
    out.mkdir(parents=True, exist_ok=True)
    for name in FILES if part == "peers" else TASKS:
        path = make_log(name, folder, out)
        with np.load(path) as log:
            own = log["rewards"].sum() / (log["terminals"] | log["timeouts"]).sum()
        print(f"{name}: the log's own return is {own:.4g}")
        if part == "peers":
            race(python, path, seeds, peer_updates)
            continue
        for settings in CASES[part]:
            runs = Parallel(jobs)(delayed(ours)(path, seed, **settings) for seed in seeds)
            print(f"  {settings or 'defaults'}: {listed(runs)}", flush=True)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
