"""How far the policy moves from the log's: the η whose gain held-out rows support best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fdiv_torch._math.roots import find_root
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.rows import chunks
from fdiv_torch.reweighting import reweight

# The steps on offer, as η over the spread of the values. The first moves the policy by a divergence
# of 0.002, and so only breaks the ties of a log that has no habit.
SHARPENINGS = [3.0**-power / math.sqrt(2 * 0.002) for power in range(13)]
_CAUTION = 2.3  # Standard errors between a gain and its lower end, when a step is chosen.
_SUPPORT = 3  # Rows that would take an action, were all rows alike. Below that it is unknown.
_MARGIN = 0.9  # Of a bound, as the policy network fits the step only nearly.


class HeldOut(NamedTuple):
    """N rows, and what models that did not learn from them say of their K options.

    Attributes:
        q, prior: (N, K) the options' values, and their probabilities under the log's policy.
        taken, propensity: (N,) the option that each row took, and its probability.
        outcome: (N,) what it brought, in the units of `q`.
        weight, unit: as in `Rows`.
    """

    q: Tensor
    prior: Tensor
    taken: Tensor
    propensity: Tensor
    outcome: Tensor
    weight: Tensor
    unit: Tensor

    def at_taken(self, table: Tensor) -> Tensor:
        """(N, K) to (N,)."""
        return table.gather(1, self.taken[:, None])[:, 0]

    def errors(self) -> Tensor:
        """(N,) of `q`."""
        return self.outcome - self.at_taken(self.q)

    def noise(self) -> Tensor:
        """(K,) each option's mean squared error, with one more row of the usual."""
        squares, options = self.errors().square(), self.q.shape[1]
        counts = self.taken.bincount(minlength=options)
        return (self.taken.bincount(squares, options) + squares.mean()) / (counts + 1)

    def gains(self, policy: Tensor) -> Tensor:
        """(N, 3) what `lower_end` needs, of (N, K) probabilities against the prior.

        That is each row's weight, its doubly robust score, and the variance of that under the
        prior, which counts the rare actions that no row took.
        """
        change = policy - self.prior
        score = (change * self.q).sum(1) + self.at_taken(change) / self.propensity * self.errors()
        variance = (change.square() / self.prior).nan_to_num(0, 0) @ self.noise().to(change)
        return torch.stack([self.weight, score, variance], 1)


def lower_end(gains: Tensor, unit: Tensor) -> float:
    """The mean of some rows' `gains`, less _CAUTION standard errors.

    Once that shows a gain, the models have earned some trust, and only one is taken off.
    """
    weight, score, variance = gains.T
    mean = float(weight @ score / weight.sum())
    seen = unit.bincount(weight * (score - mean)).square().sum()
    error = float(seen.maximum(weight.square() @ variance).sqrt() / weight.sum())
    return mean - error * (1 if mean > _CAUTION * error else _CAUTION)


def supported(probs: Tensor, rows: int) -> Tensor:
    """(N, K) probabilities, without those that a log of that many rows cannot tell from 0."""
    probs = probs * (probs >= probs.amax(1, keepdim=True).clamp(max=_SUPPORT / rows) / 1.001)
    return probs / probs.sum(1, keepdim=True)


class Reweighting(NamedTuple):
    """The paper's step (5) in N states at one η, from (N, K) values and prior, and (N,) weights."""

    q: Tensor
    prior: Tensor
    weight: Tensor
    div: FDivergence

    def policy(self, eta: float) -> Tensor:
        """(N, K)."""
        spans = chunks(*self.q.shape)
        return torch.cat([reweight(self.q[x], self.prior[x], self.div, eta).policy for x in spans])

    def scale(self) -> float:
        """The η of a divergence of 1/2, to second order. It is above 0 even with no advantages."""
        advantage = (self.q - (self.prior * self.q).sum(1, keepdim=True)).double()
        variance = self.mean((self.prior * advantage.square()).sum(1))
        curvature = float(self.div.f_second(torch.ones((), dtype=torch.float64)))
        return max((variance / curvature) ** 0.5, 1e-12 * float(self.q.abs().max()), 1e-25)

    def least_eta(self, bound: float | None) -> float:
        """The η below which the mean divergence would pass `bound`."""
        if bound is None:
            return 0.0

        def room(log_eta: Tensor) -> tuple[Tensor, Tensor]:
            moved = self.describe(self.policy(float(log_eta.exp())))["divergence"]
            return log_eta.new_tensor(1 - moved / bound / _MARGIN), log_eta.new_tensor(2)

        start = torch.tensor(self.scale(), dtype=torch.float64).log()
        if room(start - 20)[0] >= 0:  # Even the greedy policy is near enough.
            return 0.0
        return float(find_root(room, start, start - 20, start + 20, 0.01).exp())

    def describe(self, policy: Tensor) -> dict[str, float]:
        """How far (N, K) probabilities are from the prior, as metrics."""
        square = self.mean((policy.square() / self.prior).nan_to_num(0, 0).sum(1))
        moved = self.mean(self.div(policy, self.prior))
        return {"divergence": moved, "effective_sample_size": 1 / square}

    def mean(self, column: Tensor) -> float:
        """Over the states."""
        return float((self.weight * column).sum() / self.weight.sum())


def choose(
    held: HeldOut, fold: Tensor, etas: list[float], policy_at: Callable[[float], Tensor]
) -> tuple[float, Tensor]:
    """Of falling `etas`, the one with the highest lower end of its gain.

    With it come the (N,) likeliest options, each at the η that the other folds would choose: a row
    must have no say in the step that it scores.
    """
    others = [fold != number for number in range(int(fold.max()) + 1)]
    ends, likeliest, before = [], [], held.prior
    for eta in etas:
        gains = held.gains(policy := policy_at(eta))
        ends.append([lower_end(gains[x], held.unit[x]) for x in (*others, fold >= 0)])
        likeliest.append(policy.argmax(1))
        if len(ends) > 1 and (policy - before).abs().sum() < 1e-3 * len(policy):
            break  # It is greedy already.
        before = policy
    best = torch.tensor(ends, dtype=torch.float64).argmax(0)
    return etas[best[-1]], torch.stack(likeliest).gather(0, best[fold][None])[0]
