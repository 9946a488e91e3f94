"""A table from episodes. One half of them makes a policy, and the other alone scores it."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.counted_model import CountedModel
from fdiv_torch.learning.offline.episode_gain import episode_gain
from fdiv_torch.learning.offline.estimate import Estimate, estimate, margin, withheld
from fdiv_torch.learning.offline.step import SHARPENINGS, lower_end
from fdiv_torch.learning.offline.table import Table
from fdiv_torch.learning.offline.units import LEAST_UNITS
from fdiv_torch.learning.offline.way import Task, Way
from fdiv_torch.transitions import Transitions


class TableEpisodes(Way):
    """Policy iteration in the counted model, each time from the log's own policy."""

    value: Tensor

    def __init__(self, table: Table, task: Task) -> None:
        super().__init__(task)
        self.student = table
        self.register_buffer("value", torch.zeros_like(table.policy.probs[:, 0]))

    @torch.no_grad()
    def update(self, due: int, left: int, generator: object) -> Metrics:
        """Make `due` Bellman backups, and set the table."""
        table, (whole, *_) = self.student, self._models
        given, floor = table.temperature.given, table.temperature.floored(0)
        sharpening = 0 if given else self._choice[0]
        step, eta, self.value = whole.improve(self.value, due, sharpening, given, floor)
        error = whole.errors(self.value).square().mean().sqrt()
        metrics = {"held_out_td_error": float(error), "dual": step.mean(self.value)}
        return metrics | table.set(step, eta)

    def estimate(self, actions: Tensor | None = None) -> Estimate:
        """It sees the rewards as they were, and not as they were learned from."""
        rows, batch, own = self.rows, self.student.batch, self.student.policy.probs.argmax(1)
        if int(rows.unit.max()) + 1 < LEAST_UNITS:
            return withheld(f"the log has under {LEAST_UNITS} episodes, or units of them")
        batch = replace(batch, reward=rows.log.reward.to(batch.reward))
        whole, *halves = self._counted(batch)
        if (share := whole.forced()) > 0.5:
            return withheld(
                f"the log lacks overlap: {share:.0%} of its rows are in states where it takes "
                "only one action"
            )
        if actions is None:
            pairs = [*zip(halves[::-1], self._choice[1], strict=True)]
        else:
            pairs = [(whole, own.index_put((batch.obs,), actions))]
        found = [episode_gain(model, rows, taken) for model, taken in pairs]
        if None in found:
            return withheld("the episodes are too long for their number, or out of order")
        gain, variance, unknown = (sum(column) / len(found) for column in zip(*found, strict=True))
        if unknown > 0.5:
            return withheld(
                f"the log lacks overlap: it has no example of {unknown:.0%} of the policy's steps"
            )
        reach = margin(variance / len(found))
        # The final policy learned from twice the rows. Its own, kind model bounds what that adds.
        hoped = gain if actions is not None else (episode_gain(whole, rows, own) or [gain])[0]
        log_value = float(rows.weight @ batch.reward / rows.weight[rows.firsts()].sum())
        return estimate(log_value, gain, gain - reach, max(gain, hoped) + reach)

    def _counted(self, batch: Transitions) -> list[CountedModel]:
        """Of the whole log, and of each half."""
        half, like = self.rows.folds(2), self.student.policy.probs
        parts = half >= 0, half == 0, half == half.max()
        return [CountedModel(batch, part.nonzero()[:, 0], like, self.task) for part in parts]

    @cached_property
    def _models(self) -> list[CountedModel]:
        return self._counted(self.student.batch)

    @cached_property
    def _choice(self) -> tuple[float, list[Tensor]]:
        """The sharpening whose gain has the highest lower end, and each half's actions at it."""
        given, halves = self.settings.eta, self._models[1:]
        values = [torch.zeros_like(self.value) for _ in range(4)]
        unit = torch.cat([self.rows.unit[judge.places] for judge in halves[::-1]])
        best: tuple[float, float, list[Tensor]] = -math.inf, 1.0, []
        for sharpening in SHARPENINGS[:1] if given else SHARPENINGS:
            gains, actions = [], []
            for at, (maker, judge) in enumerate((halves, halves[::-1])):
                step, eta, values[at] = maker.improve(
                    values[at], self.task.updates, sharpening, given
                )
                found, values[at + 2] = judge.score(policy := step.policy(eta), values[at + 2])
                gains.append(found)
                actions.append(policy.argmax(1))
            if (low := lower_end(torch.cat(gains), unit)) > best[0] or not best[2]:
                best = low, sharpening, actions
        return best[1:]
