"""How far the policy moves from the log's: the η whose gain held-out rows support best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.rows import FOLDS
from fdiv_torch.learning.step_size import eta_for_spread
from fdiv_torch.reweighting import reweight

# The steps on offer, as η over the spread of the values. The first moves the policy by almost
# nothing, and only breaks the ties of a log that has no habit.
LEAST_DIVERGENCE = 0.002
SHARPENINGS = [3.0**-power for power in range(13)]
CAUTION = 2.3  # Standard errors between a gain and its lower end, when a step is chosen.
_SUPPORT = 3  # Rows that would take an action, were all rows alike. Below that it is unknown.
_MARGIN = 0.9  # Of a bound, as the policy network fits the step only nearly.
_SOME_ROWS = 8192


class HeldOut(NamedTuple):
    """N rows, and what models that did not learn from them say of their K options.

    Attributes:
        q, prior: (N, K) the options' values, and their probabilities under the log's policy.
        taken, propensity: (N,) the option that each row took, and its probability.
        outcome: (N,) what it brought, in the units of `q`.
        weight, fold: as in `Rows`.
    """

    q: Tensor
    prior: Tensor
    taken: Tensor
    propensity: Tensor
    outcome: Tensor
    weight: Tensor
    fold: Tensor

    def at_taken(self, table: Tensor) -> Tensor:
        """(N, K) to (N,)."""
        return table.gather(1, self.taken[:, None])[:, 0]

    def errors(self) -> Tensor:
        """(N,) of `q`."""
        return self.outcome - self.at_taken(self.q)

    def scores(self, policy: Tensor) -> Tensor:
        """(N,) doubly robust estimates of the value of (N, K) probabilities. Linear in those."""
        correction = self.at_taken(policy) / self.propensity * self.errors()
        return (policy * self.q).sum(1) + correction

    def expected_variance(self, policy: Tensor) -> Tensor:
        """(N,) of the correction in `scores`. It counts the rare actions that no row took."""
        squares, options = self.errors().square(), self.q.shape[1]
        counts = self.taken.bincount(minlength=options)
        noise = (self.taken.bincount(squares, options) + squares.mean()) / (counts + 1)
        return (policy.square() / self.prior).nan_to_num(0, 0) @ noise.to(policy)


class Choice(NamedTuple):
    """A step.

    Attributes:
        evident: whether its gain's lower end is above 0.
        actions: (N,) the likeliest option in each row, at the η that the other folds chose.
    """

    eta: float
    evident: bool
    actions: Tensor


def supported(probs: Tensor, rows: int) -> Tensor:
    """(N, K) probabilities, without those that a log of that many rows cannot tell from 0."""
    probs = probs * (probs >= probs.amax(1, keepdim=True).clamp(max=_SUPPORT / rows) / 1.001)
    return probs / probs.sum(1, keepdim=True)


def spread(q: Tensor, prior: Tensor, weight: Tensor) -> float:
    """The root mean square of the advantages, or a number above 0 if there are none."""
    q = q.double()
    advantage = q - (prior * q).sum(1, keepdim=True)
    variance = (weight * (prior * advantage.square()).sum(1)).sum() / weight.sum()
    return max(float(variance.sqrt()), 1e-12 * float(q.abs().max()), 1e-25)


def divergence(div: FDivergence, policy: Tensor, prior: Tensor, weight: Tensor) -> float:
    """The mean over the rows of (N, K) probabilities."""
    return float((weight * div(policy, prior)).sum() / weight.sum())


def describe_step(
    div: FDivergence, policy: Tensor, prior: Tensor, weight: Tensor
) -> dict[str, float]:
    """How far (N, K) probabilities are from the log's, as metrics."""
    square = (weight * (policy.square() / prior).nan_to_num(0, 0).sum(1)).sum() / weight.sum()
    moved = divergence(div, policy, prior, weight)
    return {"divergence": moved, "effective_sample_size": 1 / float(square)}


def least_eta(moved: Callable[[float], float], bound: float | None, scale: float) -> float:
    """The η below which the divergence, `moved(η)`, passes `bound`. `scale` is the `spread`."""
    low, high = math.log(scale) - 25, math.log(scale) + 25
    if bound is None or moved(math.exp(low)) <= _MARGIN * bound:
        return 0.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if moved(math.exp(middle)) > _MARGIN * bound else (low, middle)
    return math.exp(high)


def lower_ends(sums: Tensor) -> Tensor:
    """From (..., 6) sums of `moments`, to the mean gain less CAUTION standard errors."""
    mass, total, cross, square, mass_square, expected = sums.unbind(-1)
    mean = total / (mass := mass.clamp(min=1e-30))
    seen = square - 2 * mean * cross + mean.square() * mass_square
    return mean - CAUTION * seen.maximum(expected).sqrt() / mass


def moments(held: HeldOut, policy: Tensor) -> Tensor:
    """(FOLDS, 6) the sums that give the gain of (N, K) probabilities over the prior."""
    change, w = policy - held.prior, held.weight
    weighted, expected = w * held.scores(change), w.square() * held.expected_variance(change)
    columns = torch.stack([w, weighted, w * weighted, weighted.square(), w.square(), expected], 1)
    return columns.new_zeros(FOLDS, 6).index_add_(0, held.fold, columns)


def choose(
    held: HeldOut,
    div: FDivergence,
    eta: float | None = None,
    bound: float | None = None,
    floor: float = 0,
) -> Choice:
    """The step with the highest lower end of its gain, unless `eta` is given."""
    q, prior, weight = held.q, held.prior, held.weight
    scale, some = spread(q, prior, weight), slice(None, None, -(-len(q) // _SOME_ROWS))

    def moved(eta: float) -> float:
        policy = reweight(q[some].double(), prior[some], div, eta).policy
        return divergence(div, policy, prior[some].double(), weight[some])

    floor, first = (
        max(floor, least_eta(moved, bound, scale)),
        eta_for_spread(scale, LEAST_DIVERGENCE, div),
    )
    etas = [eta] if eta else sorted({max(first * x, floor) for x in SHARPENINGS}, reverse=True)
    sums, likeliest, before = [], [], prior
    for tried in etas:
        parts = zip(q.split(_SOME_ROWS * 4), prior.split(_SOME_ROWS * 4), strict=True)
        policy = torch.cat([reweight(*part, div, tried).policy for part in parts])
        sums.append(moments(held, policy))
        likeliest.append(policy.argmax(1).int())
        if len(sums) > 1 and (policy - before).abs().sum() < 1e-3 * len(q):
            break  # It is greedy already.
        before = policy
    by_fold = torch.stack(sums)
    whole = lower_ends(by_fold.sum(1))
    # A row must have no say in the step that it scores.
    others = lower_ends(by_fold.sum(1, keepdim=True) - by_fold).argmax(0)
    actions = torch.stack(likeliest).gather(0, others[held.fold][None])[0].long()
    return Choice(etas[int(whole.argmax())], bool(whole.max() > 0), actions)
