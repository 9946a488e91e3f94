"""Policies from tables of one-step decisions, with no config. Name the parts to run, or run all."""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean, geometric_mean
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.decision_logs import (
    SMALL_LOGS,
    TASKS,
    Log,
    Task,
    curved,
    digits,
    fixed,
    place,
    simulate,
)
from benchmarks.results import Run, column, grid, measure
from fdiv_torch.training import load_policy, train

SEEDS = range(40, 45)


def ours(log: Log, seed: int, **settings: Any) -> tuple[np.ndarray, dict]:
    """The recommended actions, and the estimate."""
    columns = log.obs if isinstance(log.obs, dict) else {"obs": log.obs}
    data = columns | {"action": log.action, "reward": log.reward, "p": log.propensity}
    if isinstance(log.obs, dict):
        settings["obs_columns"] = [*columns]
    if log.unit is not None:
        data["unit"], settings["unit_column"] = log.unit, "unit"
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        summary = train(data=data, one_step=True, seed=seed, out=out, progress=False, **settings)
        return load_policy(out).predict(log.new), summary["estimate"]


def for_each_action(log: Log, model: Any) -> np.ndarray:
    own = (log.action == action for action in range(log.means.shape[1]))
    return np.argmax([model.fit(log.obs[x], log.reward[x]).predict(log.new) for x in own], 0)


def ridge(log: Log, seed: int) -> np.ndarray:
    from sklearn.linear_model import RidgeCV

    return for_each_action(log, RidgeCV(np.logspace(-2, 6, 17)))


def boosting(log: Log, seed: int) -> np.ndarray:
    """Its depth and its number of trees are chosen on held-out rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import GridSearchCV

    trees = HistGradientBoostingRegressor(max_iter=500, early_stopping=True, random_state=seed)
    return for_each_action(log, GridSearchCV(trees, {"max_depth": [2, 4, None]}, cv=3))


def forest(log: Log, seed: int) -> np.ndarray:
    from econml.policy import DRPolicyForest

    with warnings.catch_warnings(action="ignore"):
        model = DRPolicyForest(max_depth=8, random_state=seed, n_jobs=1)
        return model.fit(log.reward, log.action, X=log.obs).predict(log.new)


SIDES = {"ours": lambda log, seed: ours(log, seed)[0], "ridge": ridge, "boosting": boosting}
SIDES["policy forest"] = forest


def true_gain(task: str, side: str, seed: int) -> Run:
    log = digits(seed) if task == "digits" else simulate(TASKS[task], seed)
    return {"gain": log.gain(SIDES[side](log, seed)), "best": log.gain(log.means.argmax(1))}


def gains() -> None:
    runs, shares = (
        measure("gains", true_gain, grid(side=SIDES, task=["digits", *TASKS], seed=SEEDS)),
        [],
    )
    for task in ("digits", *TASKS):
        means = {side: fmean(column(runs, "gain", task=task, side=side)) for side in SIDES}
        best, worst = (
            fmean(column(runs, "best", task=task)),
            min(column(runs, "gain", task=task, side="ours")),
        )
        print(
            task,
            *(f"{side} {mean:.3f}" for side, mean in means.items()),
            f"best {best:.3f}, our worst {worst:.3f}",
        )
        shares += [means["ours"] / max(means["ridge"], means["boosting"])] * (task != "digits")
    print(f"Without digits, ours has {geometric_mean(shares):.1%} of the better peer's gain")


def interval(task: str, seed: int) -> Run:
    """Only the rare weights are logged. The other propensities are estimated."""
    log, given = SMALL_LOGS[task](seed), {"propensity_column": "p"} if "rare" in task else {}
    with patch("fdiv_torch.training.offline.write_report"):  # It would take a third of the time.
        actions, estimate = ours(log, seed, updates=200, **given)
    return {
        "true": log.gain(actions),
        "low": estimate.get("gain_low"),
        "high": estimate.get("gain_high"),
    }


def covered(runs: list[Run]) -> str:
    given = [run for run in runs if run["low"] is not None]
    low = sum(run["low"] <= run["true"] + 1e-9 for run in given)
    both = sum(run["low"] - 1e-9 <= run["true"] <= run["high"] + 1e-9 for run in given)
    width, claims = (
        fmean([run["high"] - run["low"] for run in given] or [np.nan]),
        sum(run["low"] > 0 for run in given),
    )
    return (
        f"of {len(runs)} logs, {len(runs) - len(given)} withheld, the lower end is too high in "
        f"{len(given) - low} and either end is wrong in {len(given) - both}; "
        f"{claims} claim a gain; width {width:.3g}, "
        f"true gain {fmean(run['true'] for run in runs):.3g}"
    )


def coverage() -> None:
    for task in SMALL_LOGS:
        runs = measure("coverage", interval, grid(task=[task], seed=range(1000, 1100)))
        print(f"{task}: {covered(runs)}", flush=True)


def timed(rows: int) -> Run:
    log = simulate(Task(rows, 20, curved, fixed(1, 1, 1)), 40)
    data, many = {"obs": log.obs, "action": log.action, "reward": log.reward}, log.new.repeat(50, 0)
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        train(data=data, one_step=True, out=out, progress=False)
        seconds, peak = (
            time.perf_counter() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        policy, start = load_policy(out), time.perf_counter()
        policy.predict(many)
    return {
        "seconds": seconds,
        "peak_mb": peak / 1024,
        "million_predictions": time.perf_counter() - start,
    }


def labelled(rows: int, labels: int) -> Run:
    """A column of stores, beside a number."""
    log = simulate(Task(rows, 3, curved, fixed(1, 1, 1)), 40)
    store = np.char.add("store ", place(log.obs, labels, 2).astype(str))
    data = {"store": store, "x": log.obs[:, 0], "action": log.action, "reward": log.reward}
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        train(data=data, obs_columns="store,x", one_step=True, out=out, progress=False)
        return {"seconds": time.perf_counter() - start}


def in_a_new_process(rows: int, labels: int) -> Run:
    with ProcessPoolExecutor(1) as pool:
        return (
            pool.submit(labelled, rows, labels) if labels else pool.submit(timed, rows)
        ).result()


def speed() -> None:
    cases = grid(rows=[50_000, 500_000], labels=[0]) + grid(rows=[5000], labels=[3000])
    print(*measure("log_speed", in_a_new_process, cases, timed=True), sep="\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gains, coverage, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
