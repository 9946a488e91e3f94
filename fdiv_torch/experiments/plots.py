"""The pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdiv_torch.experiments.curves import Curve

Colours = Mapping[float, Any]
_DISTINCT = (
    "navy",
    "tab:cyan",
    "tab:blue",
    "tab:green",
    "black",
    "tab:orange",
    "magenta",
    "red",
    "brown",
)
_LABELS = {"score": "score (uniform 0, optimal 1)", "mean_return": "mean return, last 20 episodes"}
_LABELS |= {"eval_return": "return in evaluation", "held_out_td_error": "held-out TD error"}


def colour_scale(alphas: Sequence[float]) -> Colours:
    """From blue for the lowest α to red for the highest, spaced by rank."""
    return dict(
        zip(sorted(alphas), colormaps["turbo"](np.linspace(0.04, 0.96, len(alphas))), strict=True)
    )


def sweep(path: Path, curves: Mapping[float, Curve], env: str, metric: str, unit: str) -> None:
    figure, ((learning, final),) = _figure(1, 2, 5, 3.8)
    colours = colour_scale(list(curves))
    _bands(learning, curves, colours)
    learning.set(xlabel=unit, ylabel=_LABELS[metric])
    for place, (alpha, curve) in enumerate(curves.items()):
        error = curve.high[-1:] - curve.mean[-1:]
        final.errorbar([place], curve.mean[-1:], error, fmt="o", color=colours[alpha], capsize=4)
    final.set_xticks(range(len(curves)), [f"{alpha:g}" for alpha in curves])
    final.set(xlabel="α", ylabel=f"final {_LABELS[metric]}")
    figure.suptitle(f"{env}: mean and 95% interval over seeds", parse_math=False)
    figure.savefig(path)


def regret_over_time(
    path: Path, curves: Mapping[float, Curve], ucb: Curve, colours: Colours
) -> None:
    """Figure 2."""
    figure, ((axes,),) = _figure(1, 1, 7, 4.5)
    axes.plot(ucb.x, ucb.mean, "k--", label="UCB")
    axes.fill_between(ucb.x, ucb.low, ucb.high, color="k", alpha=0.15, linewidth=0)
    _bands(axes, curves, colours)
    axes.legend(loc="lower right", ncols=3)
    axes.set(xlabel="pulls", ylabel="regret", title="20 arms: mean and 95% interval")
    figure.savefig(path)


def policies(
    path: Path, shown: Mapping[float, Mapping[int, Sequence[float]]], colours: Colours
) -> None:
    """Figure 3: for each α and iteration, the probabilities of arms sorted by value."""
    figure, grid = _figure(len(shown), max(map(len, shown.values())), 2.2, 1.4, sharex=True)
    for row, (alpha, iterations) in zip(grid, shown.items(), strict=True):
        for axes, policy in zip(row, iterations.values(), strict=True):
            axes.bar(range(1, len(policy) + 1), policy, color=colours[alpha])
            axes.set(ylim=(0, 1), xticks=[1, len(policy) // 2, len(policy)])
            axes.label_outer()
        row[0].set_ylabel(f"α = {alpha:g}")
    for axes, iteration in zip(grid[0], iterations, strict=True):
        axes.set_title(f"iteration {iteration}")
    figure.supxlabel("arm, from the worst to the best")
    figure.supylabel("probability")
    figure.savefig(path)


def regret_by_alpha(path: Path, curves: Mapping[int, Curve], colours: Colours) -> None:
    """Figure 4: for each horizon, a curve over α."""
    figure, ((axes,),) = _figure(1, 1, 7, 4.5)
    for (pulls, curve), style in zip(curves.items(), (":", "-.", "--", "-"), strict=True):
        errors = curve.high - curve.mean
        axes.errorbar(curve.x, curve.mean, errors, color="0.3", ls=style, label=f"{pulls} pulls")
        axes.scatter(curve.x, curve.mean, color=[colours[alpha] for alpha in curve.x], zorder=3)
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.set_xticks(curve.x, [f"{alpha:g}" for alpha in curve.x])
    axes.set(xlabel="α", ylabel="regret", title="20 arms: mean and 95% interval")
    axes.legend(handlelength=4)
    figure.savefig(path)


def policy_iteration(
    path: Path,
    results: Mapping[str, Mapping[float, Curve]],
    panels: Sequence[Sequence[float]],
) -> None:
    """Figure 5: a row for each environment, and a column for each group of α."""
    # Neighbours on a colour scale would look alike here, where their curves lie close together.
    shown = sorted({alpha for panel in panels for alpha in panel})
    colours = dict(zip(shown, _DISTINCT, strict=False))
    figure, grid = _figure(len(results), len(panels), 4.2, 3.2, sharey="row")
    for row, (name, curves) in zip(grid, results.items(), strict=True):
        for axes, alphas in zip(row, panels, strict=True):
            _bands(axes, {alpha: curves[alpha] for alpha in alphas}, colours)
            axes.set(xlabel="environment steps", title=name)
        row[0].set_ylabel(_LABELS["score"])
    figure.suptitle("Policy iteration: mean and 95% interval over seeds")
    figure.savefig(path)


def _figure(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    figure = Figure((columns * width, rows * height), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _bands(axes: Axes, curves: Mapping[float, Curve], colours: Colours) -> None:
    for alpha, curve in curves.items():
        style = "--" if alpha < 0 else ":" if alpha > 1 else "-"
        axes.plot(curve.x, curve.mean, style, color=colours[alpha], label=f"α = {alpha:g}")
        axes.fill_between(curve.x, curve.low, curve.high, color=colours[alpha], alpha=0.12, lw=0)
    axes.locator_params("x", nbins=5)
    axes.grid(alpha=0.3)
    axes.legend()
