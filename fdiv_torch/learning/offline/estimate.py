"""The gain of a policy over a log of one-step decisions, with an interval."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from fdiv_torch.intervals import confidence_interval
from fdiv_torch.learning.offline.confounding import confounded_columns
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.step import HeldOut
from fdiv_torch.learning.offline.units import LEAST_UNITS

Estimate = dict[str, Any]

LEVEL = 0.95
# Each fold's model learned from the other folds' rows, and some bias is too small for the test of
# the models to find. So an interval needs this level to cover at LEVEL.
WORKING_LEVEL = 0.99
# The share of rows in which the policy's action may have no chance, and in which it may have far
# less than in any row that took it.
_UNSUPPORTED, _UNSEEN = 0.02, 0.1
_LEAST_EFFECTIVE_ROWS = 5


def withheld(reason: str) -> Estimate:
    """In place of an estimate."""
    return {"withheld": reason}


def estimate(log_value: float, gain: float, low: float, high: float) -> Estimate:
    """What a summary holds."""
    ends = {"gain_low": min(low, gain), "gain_high": max(high, gain), "level": LEVEL}
    return {"log_value": log_value, "value": log_value + gain, "gain": gain, **ends}


def margin(variance: float) -> float:
    """Half the width of a normal interval."""
    return NormalDist().inv_cdf((1 + WORKING_LEVEL) / 2) * math.sqrt(variance)


class DoublyRobust:
    """Estimates from `held`, whose outcomes are the rewards as they were, less `offset`.

    Its propensities may be `logged`, and else are estimated.
    """

    def __init__(self, held: HeldOut, offset: float, rows: Rows, logged: bool) -> None:
        self._held, self._offset, self._rows, self._logged = held, offset, rows, logged
        self._errors, self._noise = held.errors(), held.noise()
        self._usual_noise, self._worst = held.prior @ self._noise.to(held.prior), held.q.amin(1)
        self._forced = ((held.prior > 0).sum(1) == 1) | (held.propensity == 1)

    def of_policy(self, actions: Tensor, folds: Tensor | None = None, lost: float = 0) -> Estimate:
        """Of a policy's (N,) `actions`, if the models pass their test.

        Args:
            folds: if the policy learned from these rows, the actions of the folds' policies. Those
                are scored fairly but are not the policy, so the interval spans both estimates.
            lost: what the policy gives away, by the models, in fitting the exact step.
        """
        policies = [actions] if folds is None else [actions, folds]
        if reason := max(map(self._lack_of_overlap, policies)) or self._confounding(policies[-1]):
            return withheld(reason)
        own = self.gain(actions)
        fair = own if folds is None else self.gain(folds)
        gain, low = (min(own[key], fair[key] - max(lost, 0)) for key in ("gain", "gain_low"))
        return estimate(own["log_value"], gain, low, max(own["gain_high"], fair["gain_high"]))

    def gain(self, actions: Tensor) -> Estimate:
        """Of taking (N,) options, with -1 for one that the log lacks."""
        held, weight = self._held, self._held.weight
        if reason := self._lack_of_overlap(actions):
            return withheld(reason)
        value = _at(held.q, actions).where(actions >= 0, self._worst)
        scores = value + self._importance(actions) * self._errors - held.outcome
        gain = float((weight * scores).mean())
        by_unit = held.unit.bincount(weight * (scores - gain))
        ends = confidence_interval(by_unit * len(by_unit) / len(scores), level=WORKING_LEVEL)
        # A sample may by luck lack its rare, large weights, and then looks surer than it is.
        chance = _at(held.prior, actions)
        own = self._noise[actions] * (1 / chance - 2).where(chance > 0, 0)
        expected = (weight.square() * (own + self._usual_noise)).mean().clamp(min=0)
        reach = margin(float(expected) / len(scores))
        low, high = gain + min(float(ends[0]), -reach), gain + max(float(ends[1]), reach)
        return estimate(self._offset + float((weight * held.outcome).mean()), gain, low, high)

    def _confounding(self, actions: Tensor) -> str:
        """Where the models leave any.

        One form of the residuals gives the bias of this policy's estimate. But the reward model
        can pass a cause off as the effect of an action, so the other form leaves the action out.
        """
        held = self._held
        importance = self._importance(actions)
        chance, outcome = [importance - 1], [importance * self._errors]
        common = held.taken.bincount().argsort(descending=True, stable=True)[:2]
        surprises = [(held.taken == option).double() - held.prior[:, option] for option in common]
        for surprise in chance[:1] if self._logged else surprises:
            chance.append(surprise)
            outcome.append(held.outcome - (held.prior * held.q).sum(1))
        residuals = ((torch.stack(x) * held.weight.sqrt()).numpy() for x in (chance, outcome))
        columns = [column.double().numpy() for column in self._rows.columns()]
        if places := confounded_columns(columns, held.unit.numpy(), *residuals):
            names = self._rows.names or [f"obs[{at}]" for at in range(len(columns))]
            return (
                f"confounding is left along {' and '.join(repr(names[at]) for at in places)}: rows "
                "that are alike there share both actions and rewards that the models do not "
                "foresee. Add a column for the rule that chose the actions, or give "
                "propensity_column; if such rows are one customer's, give unit_column"
            )
        return ""

    def _importance(self, actions: Tensor) -> Tensor:
        return (actions == self._held.taken) / self._held.propensity

    def _lack_of_overlap(self, actions: Tensor) -> str:
        held, weight, rows = self._held, self._held.weight, len(actions)
        if held.unit.max() + 1 < LEAST_UNITS:
            return f"the log has under {LEAST_UNITS} rows, or independent units of them"
        if (share := float((weight * self._forced).mean())) > 0.5:
            return (
                f"the log lacks overlap: in {share:.0%} of its rows only one action had a chance, "
                "so it cannot show what another would bring"
            )
        chance, importance = _at(held.prior, actions), weight * self._importance(actions)
        mean, square = float(importance.mean()), float(importance.square().mean())
        # A model may give a small chance to what never happens.
        lowest = chance.where(actions == held.taken, 1).min()
        never, unseen = (float((weight * x).mean()) for x in (chance == 0, chance < lowest / 2))
        if never > _UNSUPPORTED or unseen > _UNSEEN:
            share = max(never, unseen)
            return f"the log lacks overlap: {share:.0%} of its rows never get the policy's action"
        if rows * mean**2 <= _LEAST_EFFECTIVE_ROWS * square:
            return "the log lacks overlap: only a handful of its rows take the policy's action"
        expected = float((weight.square() * torch.where(chance > 0, 1 / chance, 0)).mean())
        if abs(mean - 1) > 0.1 + 4 * math.sqrt(max(expected, square) / rows):
            return (
                f"the importance weights average {mean:.2g}, not 1: the propensities are wrong, or "
                "the log lacks overlap with the policy"
            )
        return ""


def _at(table: Tensor, options: Tensor) -> Tensor:
    """(N, K) to (N,), with 0 for an option of -1."""
    return table.gather(1, options.clamp(min=0)[:, None])[:, 0].double() * (options >= 0)
