"""What each heuristic of learning from a log is worth: the same seeds, with it switched off."""

import json
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
import tyro

from benchmarks import decisions, episodes, offline
from benchmarks.decision_logs import SMALL_LOGS, TASKS, Log, Task, digits, fixed, simulate
from benchmarks.results import Run, column, grid, measure
from fdiv_torch.learning.offline import models, step
from fdiv_torch.learning.offline.episodes import ListedEpisodes
from fdiv_torch.training import load_policy, train

SEEDS = range(40, 45)
_GOOD_HABIT = Task(1000, 8, lambda x: x[:, 2:3] + [0, -0.05, -0.05], fixed(18, 1, 1))
_OFFERS = Task(4000, 4, lambda x: x[:, :1] + [0.1, 0.2, 2, 0.5], fixed(1, 1, 1, 1))
_TABLES: dict[str, Callable[[int], Log]] = {name: partial(simulate, x) for name, x in TASKS.items()}
_TABLES |= SMALL_LOGS | {"digits": digits, "a good habit": partial(simulate, _GOOD_HABIT)}


def gain(table: str, seed: int) -> float:
    log = _TABLES[table](seed)
    return log.gain(decisions.ours(log, seed, updates=1000)[0])


def overstated(table: str, seed: int) -> float:
    """How far the interval lies above the true gain."""
    found = decisions.interval(table, seed)
    return 0 if found["low"] is None else max(found["low"] - found["true"], 0)


def second_best(seed: int) -> float:
    """The gain where each row's best action is forbidden."""
    log = simulate(_OFFERS, seed)
    allowed = log.means < log.means.max(1, keepdims=True)
    return log.gain(_policy(log, seed, one_step=True).predict(log.new, allowed))


def leaving(seed: int) -> float:
    """The gain in each step's reward, if one customer in twenty leaves whatever is done."""
    log = _TABLES["linear"](seed)
    left = np.random.default_rng([seed, 1]).random(len(log.reward)) < 0.05
    return log.gain(_policy(log._replace(reward=log.reward + 10), seed, left).predict(log.new))


def _policy(log: Log, seed: int, ends: Any = True, **settings: Any) -> Any:
    data = {"obs": log.obs, "action": log.action, "reward": log.reward}
    data["terminated"] = np.broadcast_to(ends, len(log.reward))
    with tempfile.TemporaryDirectory() as out:
        train(data=data, seed=seed, updates=1000, out=out, progress=False, **settings)
        return load_policy(out)


def _always_evident(self: Any, real: Any = ListedEpisodes._check) -> Any:  # noqa: SLF001
    return real(self)[0], True


def _v_alone(self: Any, sample: Any) -> Any:
    return self._v(sample.next_obs)


def _ridge_alone(train: Any, held: Any, sparse: bool = False, real: Any = models.ridge) -> Any:
    return real(train, held)


_TRUST = "counted_model.CountedModel.trust"
# What is measured, and the name in `learning.offline` that switches the heuristic off.
OFF: dict[str, tuple[str, str, Any]] = {
    "boosted trees": ("gain: thresholds", "models.boosted_trees", models.option_means),
    "kernel": ("gain: digits", "cross_fit._KERNEL_ROWS", 0),
    "lasso": ("gain: wide, 2 columns of use", "models.ridge", _ridge_alone),
    "labels": ("gain: stores", "cross_fit._MOST_LABELS", 0),
    "exact tree": ("gain: rules with steps", "models.rules", models.option_shares),
    "prior as a column": ("gain: stores", "decisions.Decisions._with_prior", lambda s, x, p: x),
    "normal scores": ("gain: skewed and smooth", "rows.Normalizer.rank_skewed", lambda *x: None),
    "states between rows": ("gain: digits", "one_step._STATES", 0),
    "masks": ("second best", "distillation._MASKED", 1),
    "held-out η": ("gain: a good habit", "one_step.SHARPENINGS", step.SHARPENINGS[-1:]),
    "test of the models": ("overstated: chessboard", "confounding._FALSE_ALARMS", 0),
    "finding units": ("gain: repeated rows", "rows.Rows._units", lambda self: self.episode),
    "one step if no later effect": ("leaving", "episodes.ListedEpisodes._check", _always_evident),
    "3-step returns": ("α = 2: random CartPole", "episodes.ListedEpisodes.n_steps", 1),
    "floor of v's η": ("α = 2: random CartPole", "episodes._VALUE_ETA", 0),
    "own action's Q": ("α = 2: random Pendulum", "episodes.RealEpisodes._next_value", _v_alone),
    "floor of the policy's η": ("α = 2: CartPole", "episodes._POLICY_ETA", 0),
    "heaviest weight": ("α = 0.5: random Pendulum", "episodes._HEAVIEST", 100),
    "shrunk pairs": ("table: random", _TRUST, property(lambda x: x.counts.tries.sign())),
    "a table's held-out η": (
        "table: a good habit",
        "table_episodes.SHARPENINGS",
        step.SHARPENINGS[-1:],
    ),
}


def main(folder: Path, /, only: tuple[str, ...] = (), out: Path = Path("runs/logs")) -> None:
    """
    Args:
        folder, out: As for benchmarks.offline.
        only: The heuristics to measure. By default all.
    """

    works: dict[str, Callable[..., float]] = {"gain": gain, "overstated": overstated}
    works |= {"second best": second_best, "leaving": leaving}
    works["table"] = lambda task, seed: episodes.learn(task, 200, seed)["true"]

    def played(log: str, seed: int, alpha: float, without: str) -> float:
        """With nothing switched off, the runs are those of benchmarks.offline."""
        out.mkdir(parents=True, exist_ok=True)
        offline.make_log(log, folder, out)
        case, work = {"log": log, "alpha": alpha, "seed": seed}, partial(offline.untimed, out)
        return (work(**case) if without else measure("logs", work, [case])[0])["return"]

    def learn(task: str, without: str, seed: int) -> Run:
        work, *names = task.split(": ")
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            if without:
                _, name, value = OFF[without]
                stack.enter_context(patch(f"fdiv_torch.learning.offline.{name}", value))
            if work.startswith("α = "):
                return {"result": played(names[0], seed, json.loads(work[4:]), without)}
            return {"result": works[work](*names, seed)}

    for name in only or OFF:
        task = OFF[name][0]
        seeds = range(40, 70) if task.startswith("table") else SEEDS  # Each is another MDP.
        runs = measure("log_ablations", learn, grid(task=[task], without=["", name], seed=seeds))
        both = [column(runs, "result", without=without) for without in ("", name)]
        change = np.subtract(*both)
        print(
            f"{name} ({task}): {fmean(both[0]):.4g} with, {fmean(both[1]):.4g} without; "
            f"{change.mean():.3g} ± {change.std(ddof=1) / len(change) ** 0.5:.2g}",
            flush=True,
        )


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
