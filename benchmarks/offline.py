"""Returns from logs with no config, and a race against d3rlpy."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
import tyro

from benchmarks.logs import Arrays, published, record, trained
from benchmarks.results import Run, column, grid, measure, spread
from fdiv_torch.training import load_policy, train

TASKS = {"CartPole": "CartPole-v1", "random CartPole": "CartPole-v1"}
TASKS |= {"random Pendulum": "Pendulum-v1", "good Pendulum": "Pendulum-v1", "Hopper": "Hopper-v5"}
TASKS |= {"Lottery": "benchmarks.noisy:benchmarks/Lottery-v0"}
FILES = {"CartPole": "cartpole_v1.1.0.h5", "random Pendulum": "pendulum_random_v1.1.0.h5"}
GOALS = {"CartPole": 475, "random Pendulum": -170}  # Of the race.
SEEDS, EPISODES = range(40, 45), 30


def make_log(name: str, folder: Path, out: Path) -> Path:
    """An NPZ file in `out`, made once."""
    path, env_id = out / f"{name}.npz", TASKS[name]
    if not path.exists():
        if name in FILES:
            log = published(folder / FILES[name])
        elif name in ("Lottery", "random CartPole"):
            log = record(env_id, None, 20_000 if name == "Lottery" else 100_000)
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


def ours(out: Path, log: str, seed: int, **settings: Any) -> Run:
    """The final policy's return, and the seconds. Training is told of no environment."""
    arrays: Arrays = dict(np.load(out / f"{log}.npz"))
    with tempfile.TemporaryDirectory() as run:
        start = time.perf_counter()
        train(data=arrays, seed=seed, out=run, progress=False, **settings)
        seconds = time.perf_counter() - start
        return {"return": returns(log, load_policy(run).act), "seconds": seconds}


def untimed(out: Path, **case: Any) -> Run:
    return {"return": ours(out, **case)["return"]}


def peer(python: Path, out: Path, log: str, seed: int) -> Run:
    """Its first saved policy that meets the goal, and the seconds of training until then."""
    script = Path(__file__).with_name("d3rlpy_peer.py")
    with tempfile.TemporaryDirectory() as run:
        command = [python, "-P", script, out / f"{log}.npz", str(seed), run]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as process:
            for line in (line for line in process.stdout if line.startswith("saved")):
                policy = torch.jit.load(Path(run, "policy.pt"))
                found = returns(
                    log, lambda obs, act=policy: act(torch.tensor(obs)[None])[0].detach().numpy()
                )
                if found >= GOALS[log]:
                    process.kill()
                    return {"return": found, "seconds": float(line.split()[1])}
                print(file=process.stdin, flush=True)
    return {"return": found, "seconds": float("inf")}


def main(
    folder: Path,
    /,
    part: Literal["returns", "alphas", "race"] = "returns",
    python: Path = Path("python"),
    out: Path = Path("runs/logs"),
) -> None:
    """
    Args:
        folder: It holds the two published logs.
        part: Returns with no config, returns by α, or the race.
        python: For the race, that of an environment which has d3rlpy.
        out: Where the logs are recorded.
    """
    out.mkdir(parents=True, exist_ok=True)
    sides = {"ours": partial(ours, out), "d3rlpy": partial(peer, python, out)}

    def racing(log: str, seed: int, side: str) -> Run:
        return sides[side](log, seed)

    for name in TASKS if part == "returns" else FILES:
        with np.load(make_log(name, folder, out)) as log:
            own = log["rewards"].sum() / (log["terminals"] | log["timeouts"]).sum()
        print(f"{name}: the log's own return is {own:.4g}")
        if part == "race":
            ours(out, name, 0, updates=1)  # Untimed, so that no clock covers imports.
            runs = measure("log_race", racing, grid(log=[name], seed=SEEDS, side=sides), timed=True)
            for side in sides:
                seconds, worst = (
                    column(runs, "seconds", side=side),
                    min(column(runs, "return", side=side)),
                )
                print(f"  {side}: {spread(seconds, '.1f')} s, at least {worst:.4g}")
            continue
        for alpha in (2,) if part == "returns" else (0.5, 1, 2):
            runs = measure(
                "logs", partial(untimed, out), grid(log=[name], alpha=[alpha], seed=SEEDS)
            )
            print(f"  α = {alpha}: {spread(column(runs, 'return'))}", flush=True)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
