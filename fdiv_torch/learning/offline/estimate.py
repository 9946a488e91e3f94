"""The gain of a policy over a log of one-step decisions, with an interval."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from fdiv_torch.intervals import confidence_interval
from fdiv_torch.learning.offline.step import HeldOut

Estimate = dict[str, Any]

LEVEL = 0.95
# Each fold's model learned from the other folds' rows, and these rows chose the models' settings.
# So the scores are not quite independent, and an interval needs this level to cover at LEVEL.
WORKING_LEVEL = 0.99
WIDTH = NormalDist().inv_cdf((1 + WORKING_LEVEL) / 2)
NOT_LISTED = "no interval has been shown to cover for real actions, or for very many options"
LEAST_ROWS = 30
_LEAST_EFFECTIVE_ROWS = 5
_UNSUPPORTED = 0.02  # The share of rows whose recommended action may be unknown there.


def withheld(reason: str) -> Estimate:
    """In place of an estimate."""
    return {"withheld": reason}


def estimate(log_value: float, gain: float, low: float, high: float) -> Estimate:
    """What a summary holds."""
    ends = {"gain_low": min(low, gain), "gain_high": max(high, gain), "level": LEVEL}
    return {"log_value": log_value, "value": log_value + gain, "gain": gain, **ends}


def one_step_estimate(
    held: HeldOut, actions: Tensor, offset: float, lost: float = 0, unscored: float = 0
) -> Estimate:
    """The doubly robust gain of taking `actions`, (N,) options chosen out of fold, or -1.

    Args:
        offset: what was taken off the rewards to give `held.outcome`.
        lost: what the final policy gives away, by the models, in fitting the exact step.
        unscored: what it wins over the folds' policies, by the models. No row is left to check
            that, so it raises only the upper end.
    """
    weight, rows = held.weight, len(actions)
    policy = (actions[:, None] == torch.arange(held.q.shape[1], device=actions.device)).to(held.q)
    if reason := _lack_of_overlap(held, policy):
        return withheld(reason)
    scores = held.scores(policy) + (actions < 0) * held.q.amin(1) - held.outcome
    gain = float((weight * scores).mean())
    low, high = map(float, confidence_interval(weight * (scores - gain), level=WORKING_LEVEL))
    # A sample may by luck lack its rare, large weights, and then looks surer than it is.
    expected = (weight.square() * held.expected_variance(policy - held.prior)).mean()
    reach = WIDTH * math.sqrt(expected / rows)
    gain, log_value = gain - max(lost, 0), offset + float((weight * held.outcome).mean())
    return estimate(
        log_value, gain, gain + min(low, -reach), gain + max(high, reach) + max(unscored, 0)
    )


def _lack_of_overlap(held: HeldOut, policy: Tensor) -> str:
    weight, rows = held.weight, len(policy)
    if rows < LEAST_ROWS:
        return f"the log has under {LEAST_ROWS} rows"
    forced = ((held.prior > 0).sum(1) == 1) | (held.propensity == 1)
    if (share := float((weight * forced).mean())) > 0.5:
        return (
            f"the log lacks overlap: in {share:.0%} of its rows only one action had a chance, so "
            "it cannot show what another would bring"
        )
    chance = (policy * held.prior).sum(1)
    if (share := float((weight * (chance == 0)).mean())) > _UNSUPPORTED:
        return (
            f"the log lacks overlap: in {share:.0%} of its rows it never takes the policy's action"
        )
    importance = weight * held.at_taken(policy) / held.propensity
    mean, square = float(importance.mean()), float(importance.square().mean())
    if rows * mean**2 <= _LEAST_EFFECTIVE_ROWS * square:
        return "the log lacks overlap: only a handful of its rows take the policy's actions"
    expected = float((weight.square() * torch.where(chance > 0, 1 / chance, 0)).mean())
    if abs(mean - 1) > 0.1 + 4 * math.sqrt(max(expected, square) / rows):
        return (
            f"the importance weights average {mean:.2g}, not 1: the propensities are wrong, or the "
            "log lacks overlap with the policy"
        )
    return ""
