"""What each heuristic of the online learners is worth: the same seeds, with it switched off."""

import math
import sys
import tempfile
import warnings
from contextlib import ExitStack
from statistics import fmean, stdev
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.results import Run, column, grid, measure
from fdiv_torch import policy_loss
from fdiv_torch.training import evaluate, train

SEEDS = range(40, 45)
TASKS: dict[str, dict[str, Any]] = {
    "CartPole-v1": {"steps": 50_000},
    "Acrobot-v1": {"steps": 25_000},
    "Hopper-v5": {"steps": 250_000},
    "MountainCarContinuous-v0": {"steps": 50_000},
    "Taxi-v4": {"steps": 100_000},
    "benchmarks/Lottery-v0": {"steps": 30_000, "bound": 2, "policy_steps": 20},
    "benchmarks/Dial-v0": {"steps": 20_000},
    "benchmarks/Fine-v0": {"steps": 20_000},
    "Hopper-v5, replay": {"steps": 40_000, "method": "replay"},
    "Ant-v5, replay": {"steps": 20_000, "method": "replay"},
    "Pendulum-v1, replay": {"steps": 3000, "method": "replay"},
    "benchmarks/Dial-v0, replay": {
        "steps": 4000,
        "method": "replay",
        "bound": 0.01,
        "policy_lr": 0.1,
    },
    "Acrobot-v1, replay": {"steps": 8000, "method": "replay"},
    "benchmarks/Stake-v0, replay": {"steps": 15_000, "method": "replay"},
}


def unguarded(*given: Any, guard: bool) -> Any:
    return policy_loss(*given)


def uncentred(dual: Any, batch: Any) -> Any:
    return dual.terms(batch)


# The task where it should matter, and what switches it off: a setting, or a name in `learning`.
OFF: dict[str, tuple[str, dict[str, Any]]] = {
    "trust region": ("Hopper-v5", {"on_policy.update._TRUST_REGION": math.inf}),
    "σ's longer step": ("benchmarks/Dial-v0", {"on_policy.actor._LOG_STD_RATE": 1}),
    "σ's floor": ("MountainCarContinuous-v0", {"on_policy.actor._EXPLORING_STEPS": 1}),
    "growing batches": ("Hopper-v5", {"growth": 1}),
    "the loss's guards": ("benchmarks/Lottery-v0", {"on_policy.update.policy_loss": unguarded}),
    "the critic's own bound": ("CartPole-v1", {"on_policy.critic_network._FITTING_BOUND": 0.2}),
    "centring v": ("Acrobot-v1", {"on_policy.critic_network._centred": uncentred}),
    "shrinking v": (
        "benchmarks/Fine-v0",
        {"on_policy.critic_network._shrink": lambda *given: None},
    ),
    "dropping v's level": (
        "benchmarks/Fine-v0",
        {"on_policy.critic_network._drop_level": lambda *given: None},
    ),
    "a table's bonus": ("Taxi-v4", {"tabular.update._bonus": lambda *given: 0}),
    "more updates at first": ("Pendulum-v1, replay", {"updates_per_step": 0.5}),
    "3-step returns": ("Hopper-v5, replay", {"replay.update._N_STEPS": 1}),
    "the slow policy": ("Hopper-v5, replay", {"replay.update._POLICY_TAU": 1}),
    "shorter steps for a large η": (
        "benchmarks/Dial-v0, replay",
        {"replay.update._eta_and_rate": lambda eta, lr: (eta, lr)},
    ),
    "halfway to the lower twin": (
        "Hopper-v5, replay",
        {"replay.actions._cautious": lambda twins: twins.amin(0)},
    ),
    "novelty bonus": ("Acrobot-v1, replay", {"replay.novelty._BONUS": 0}),
    "Q's first level": ("Acrobot-v1, replay", {"replay.q.QFit.start_at": lambda *given: None}),
    "Q's weight decay": ("benchmarks/Stake-v0, replay", {"replay.update._MOST_WEIGHT_DECAY": 0}),
    "uniform actions": ("benchmarks/Stake-v0, replay", {"replay.update._MOST_EPSILON": 0}),
    "sparse inputs": (
        "Ant-v5, replay",
        {"replay.sparse_inputs.SparseInputs.update": lambda own, obs: own.normalizer.update(obs)},
    ),
}


def learn(task: str, without: str, seed: int) -> Run:
    """The mean return over the whole of training, and that of the final likeliest actions."""
    rows, changes = [], OFF[without][1] if without else {}
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        out = stack.enter_context(tempfile.TemporaryDirectory())
        for name in (name for name in changes if "." in name):
            stack.enter_context(patch(f"fdiv_torch.learning.{name}", changes[name]))
        settings = {key: value for key, value in changes.items() if "." not in key}
        options = TASKS[task] | {"seed": seed, "out": out, "progress": False}
        train(
            env=f"benchmarks.noisy:{task}".split(",")[0],
            callback=rows.append,
            **options,
            **settings,
        )
        final = evaluate(out, 300 if "/" in task else 10)["mean_return"]
    steps, returns = np.array([(row["env_steps"], row["mean_return"]) for row in rows]).T
    known = ~np.isnan(returns)
    return {
        "training": np.average(returns[known], weights=np.diff(steps, prepend=0)[known]),
        "final": final,
    }


def shown(values: list[float]) -> str:
    return f"{fmean(values):.4g} ± {stdev(values) / len(values) ** 0.5:.2g}"


if __name__ == "__main__":
    for name in sys.argv[1:] or OFF:
        task = OFF[name][0]
        runs = measure("ablations", learn, grid(task=[task], without=["", name], seed=SEEDS))
        for key in ("training", "final"):
            both = (shown(column(runs, key, without=without)) for without in ("", name))
            print(f"{name}, {task}, {key}: {' with, '.join(both)} without", flush=True)
