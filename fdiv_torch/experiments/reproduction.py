"""Figures 2 to 5, at the paper's sizes."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fdiv_torch.bandit import BanditAgent
from fdiv_torch.divergences import AlphaDivergence
from fdiv_torch.envs.bandits import UCB, regret
from fdiv_torch.errors import RunError
from fdiv_torch.experiments import plots
from fdiv_torch.experiments.curves import Curve, mean_interval
from fdiv_torch.experiments.sweeps import learning_curves, sweep
from fdiv_torch.records.files import write_csv
from fdiv_torch.reweighting import reweight

ALPHAS = (-20, -10, -4, -2, -1, 0, 0.5, 1, 2, 4, 10, 20)
COLOURS = plots.colour_scale(ALPHAS)
ARMS, VARIANCE, RUNS = 20, 0.5, 400
HORIZONS = (100, 200, 400, 800)
MDPS = {"chain": "Chain", "cliff_walking": "CliffWalking", "frozen_lake": "FrozenLake"}
PANELS = ((-10, 0.5, 10), (-4, 0, 1, 4), (-1, 0, 0.5, 1, 2))
SEEDS = range(10)


def reproduce(
    part: str = "all", *, out: str | os.PathLike[str] = "runs/paper", jobs: int | None = None
) -> None:
    """Write each figure of `part` as a PNG file, with its numbers beside it as CSV.

    `part` is "all", "bandit", "chain", "cliff_walking" or "frozen_lake".
    """
    if part not in ("all", "bandit", *MDPS):
        raise RunError(f"part must be all, bandit, {', '.join(MDPS)}, got {part!r}")
    folder = Path(out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    if part in ("all", "bandit"):
        _regret(folder)
        _policies(folder)
    if part == "all":
        _policy_iteration(folder / "figure5", list(MDPS), jobs)
    elif part in MDPS:
        _policy_iteration(folder / f"figure5_{part}", [part], jobs)
    print(f"The figures are in {folder}")


def _regret(folder: Path) -> None:
    """Figures 2 and 4. Every agent meets the same arms and the same noise."""
    means = torch.from_numpy(np.random.default_rng(0).standard_normal((RUNS, ARMS)))
    pulls = np.arange(1, HORIZONS[-1] + 1)

    def play(agent: BanditAgent | UCB) -> Curve:
        return Curve(pulls, *mean_interval(regret(agent, means, VARIANCE, len(pulls), seed=0)))

    curves = {alpha: play(BanditAgent(ARMS, AlphaDivergence(alpha), runs=RUNS)) for alpha in ALPHAS}
    ucb = play(UCB(ARMS, RUNS, VARIANCE))
    shown: dict[float, Curve] = {alpha: curves[alpha] for alpha in (-20, -4, 0, 1, 2, 20)}
    plots.regret_over_time(folder / "figure2.png", shown, ucb, COLOURS)
    rows = [row for a, curve in shown.items() for row in curve.rows("pulls", agent="f", alpha=a)]
    _write(folder / "figure2.csv", [*rows, *ucb.rows("pulls", agent="UCB")])
    points = np.array([curve[1:] for curve in curves.values()])  # (α, mean|low|high, pulls)
    by_alpha = {at: Curve(np.array(ALPHAS), *points[:, :, at - 1].T) for at in HORIZONS}
    plots.regret_by_alpha(folder / "figure4.png", by_alpha, COLOURS)
    rows = [row for at, curve in by_alpha.items() for row in curve.rows("alpha", pulls=at)]
    _write(folder / "figure4.csv", rows)


def _policies(folder: Path) -> None:
    """Figure 3: ten arms of known value, at η = 2."""
    values = torch.from_numpy(np.sort(np.random.default_rng(0).standard_normal(10)))
    shown: dict[float, dict[int, list[float]]] = {}
    for alpha in (-20, -10, 0, 1, 2, 10, 20):
        policy, shown[alpha] = torch.full_like(values, 0.1), {}
        for iteration in range(1, 26):
            policy = reweight(values, policy, AlphaDivergence(alpha), 2.0).policy
            if iteration in (1, 2, 3, 4, 25):
                shown[alpha][iteration] = policy.tolist()
    plots.policies(folder / "figure3.png", shown, COLOURS)
    rows = [
        {"alpha": alpha, "iteration": at, "arm": arm, "value": value, "probability": probability}
        for alpha, iterations in shown.items()
        for at, table in iterations.items()
        for arm, (value, probability) in enumerate(zip(values.tolist(), table, strict=True), 1)
    ]
    _write(folder / "figure3.csv", rows)


def _policy_iteration(stem: Path, names: list[str], jobs: int | None) -> None:
    """Figure 5. Each environment is a sweep, so a second call does only what is missing."""
    alphas = sorted({alpha for panel in PANELS for alpha in panel})
    results = {}
    for name in names:
        # Naming a solver selects the paper's method, in place of the counts that tables keep.
        runs = sweep(name, alphas, SEEDS, out=stem.parent / name, jobs=jobs, solver="newton")
        if any("error" in run for run in runs):
            raise RunError(f"some runs on {name} failed: see {stem.parent / name / 'runs.csv'}")
        results[MDPS[name]] = learning_curves(runs, "score")
    plots.policy_iteration(stem.with_suffix(".png"), results, PANELS)
    rows = [
        row
        for name, curves in results.items()
        for alpha, curve in curves.items()
        for row in curve.rows("env_steps", env=name, alpha=alpha)
    ]
    _write(stem.with_suffix(".csv"), rows)


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    write_csv(path, rows, rows[0])
