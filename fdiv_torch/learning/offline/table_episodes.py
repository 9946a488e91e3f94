"""A table from episodes. One half of them makes a policy, and the other alone scores it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.counted_model import CountedModel
from fdiv_torch.learning.offline.episode_gain import episode_gain
from fdiv_torch.learning.offline.estimate import LEAST_ROWS, WIDTH, Estimate, estimate, withheld
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.step import SHARPENINGS, lower_ends, moments
from fdiv_torch.learning.offline.table_one_step import TableStep
from fdiv_torch.transitions import Transitions

_UNKNOWN = 0.5  # The share of a policy's steps that may take an action that the log lacks there.


class EpisodeTable:
    """Policy iteration in the counted model, each time from the log's own policy."""

    def __init__(
        self,
        rows: Rows,
        batch: Transitions,
        like: Tensor,
        div: FDivergence,
        settings: Settings,
        updates: int,
    ) -> None:
        self._rows, self._batch, self._like, self._sweeps = rows, batch, like, updates
        self._div, self._settings = div, settings
        self._whole = self._model(torch.ones_like(rows.terminated))

    def solve(self, value: Tensor, sweeps: int, eta: float | None, floor: float) -> TableStep:
        """Go on from `value`, at `eta` if that is given and else at no less than `floor`."""
        return self._whole.improve(value, sweeps, 1.0 if eta else self._chosen[0], eta, floor)

    def estimate(self, actions: Tensor | None, own: Tensor) -> Estimate:
        """Of the table's `own` (S,) actions, or else of other `actions`."""
        rows, whole = self._rows, self._whole
        if int(rows.episode.max()) + 1 < LEAST_ROWS:
            return withheld(f"the log has under {LEAST_ROWS} episodes")
        if (share := whole.forced()) > 0.5:
            return withheld(
                f"the log lacks overlap: {share:.0%} of its rows are in states where it takes "
                "only one action"
            )
        pairs = (
            [(whole, actions)]
            if actions is not None
            else zip(self._halves[::-1], self._chosen[1], strict=True)
        )
        found = [episode_gain(model, rows, taken) for model, taken in pairs]
        if None in found:
            return withheld("the episodes are too long for their number, or out of order")
        gain, variance, unknown = (sum(column) / len(found) for column in zip(*found, strict=True))
        if unknown > _UNKNOWN:
            return withheld(
                f"the log lacks overlap: it has no example of {unknown:.0%} of the policy's steps"
            )
        reach = WIDTH * math.sqrt(variance / len(found))
        # The final policy learned from twice the rows. Its own, kind model bounds what that adds.
        hoped = gain if actions is not None else (episode_gain(whole, rows, own) or [gain])[0]
        firsts = rows.weight[rows.firsts()].sum()
        log_value = float((rows.weight * rows.reward).sum() / firsts)
        return estimate(log_value, gain, gain - reach, max(gain, hoped) + reach)

    def _model(self, chosen: Tensor) -> CountedModel:
        places = chosen.nonzero()[:, 0] if chosen.any() else (~chosen).nonzero()[:, 0]
        return CountedModel(
            self._batch, places, self._like, self._div, self._settings, self._sweeps
        )

    @cached_property
    def _halves(self) -> list[CountedModel]:
        return [self._model(self._rows.block % 2 == half) for half in range(2)]

    @cached_property
    def _chosen(self) -> tuple[float, list[Tensor]]:
        """The sharpening whose gain has the highest lower end, and each half's actions at it."""
        eta, halves = self._settings.eta, self._halves
        values = [torch.zeros_like(self._like[:, 0]) for _ in range(4)]
        best: tuple[float, float, list[Tensor]] = -math.inf, 1.0, []
        for sharpening in SHARPENINGS[:1] if eta else SHARPENINGS:
            sums, actions = [], []
            for place, (maker, judge) in enumerate((halves, halves[::-1])):
                step = maker.improve(values[place], self._sweeps, sharpening, eta, 0)
                held, policy, values[place + 2] = judge.score(step.policy, values[place + 2])
                values[place] = step.value
                sums.append(moments(held, policy).sum(0))
                actions.append(step.policy.argmax(1))
            if (low := float(lower_ends(sums[0] + sums[1]))) > best[0] or not best[2]:
                best = low, sharpening, actions
        return best[1:]
