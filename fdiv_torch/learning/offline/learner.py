"""The public face of the algorithms that learn from a fixed log."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.checks import column
from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import BUFFER, LOG, ON_POLICY, Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import BaseLearner, Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.distillation import Distillation
from fdiv_torch.learning.offline.episodes import ListedEpisodes, RealEpisodes
from fdiv_torch.learning.offline.estimate import Estimate, withheld
from fdiv_torch.learning.offline.one_step import OneStep
from fdiv_torch.learning.offline.rows import MOST_CELLS, Rows
from fdiv_torch.learning.offline.table import Table
from fdiv_torch.learning.offline.table_episodes import TableEpisodes
from fdiv_torch.learning.offline.way import Task, Way
from fdiv_torch.models import NetworkPolicy, TablePolicy
from fdiv_torch.transitions import Transitions

REPORTED = "held_out_td_error", "held_out_policy_loss", "effective_sample_size", "divergence"
_AT_A_TIME = 100  # Updates.


class OfflineLearner(BaseLearner):
    """Reweights the log's own policy, as far as held-out rows show that this gains.

    Call `update` until `done` reaches `updates`. The policy is of use only at the end.

    Args:
        policy: a `TablePolicy` or a `NetworkPolicy`. It never picks an option that the log lacks.
        log: its actions are in the policy's form, and its rows may have a `weight`. Rows in any
            order work, but long tasks are learned better from rows in time order.
        div: the divergence. By default α = 2.
        updates: the most gradient steps of each network, or the sweeps of a table.
        encode: turns some of the log's observations into what the policy takes.
        propensity: (N,) the probability that each row's discrete action had. Else it is estimated.
        unit: (N,) integers, equal for rows that are not independent, such as one customer's.
        **settings: `gamma`, `minibatch`, `critic_lr` and `policy_lr`. A `bound` limits the mean
            divergence from the log's policy, and an `eta` takes the place of the evidence.
    """

    done: Tensor
    algorithm: Way

    def __init__(
        self,
        policy: NetworkPolicy | TablePolicy,
        log: Transitions,
        div: FDivergence | None = None,
        *,
        updates: int,
        encode: Callable[[Obs], Obs] = lambda obs: obs,
        propensity: Tensor | None = None,
        unit: Tensor | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(div or AlphaDivergence(2), Settings.completed(settings, LOG))
        if self.settings.gamma == 1:
            raise ValueError("learning from a log needs gamma below 1")
        if propensity is not None:
            propensity = column("propensity", torch.as_tensor(propensity), len(log))
            if not ((propensity > 0) & (propensity <= 1)).all():
                raise ValueError("propensity must be above 0, and at most 1")
        unit = None if unit is None else column("unit", torch.as_tensor(unit), len(log))
        self._warn_of_unused("this learner has a log", *ON_POLICY, *BUFFER)
        self.policy, self.updates = policy, updates
        normalizer = getattr(policy, "normalizer", None)
        device = (policy.probs if isinstance(policy, TablePolicy) else policy.head.weight).device
        rows = Rows(replace(log, group=None, target=None), encode, device, normalizer, unit)
        actions = LoggedActions(policy, rows.action)
        self.algorithm = self._way(
            Task(rows, actions, propensity, self.div, self.settings, updates)
        )
        self.register_buffer("done", torch.tensor(0))

    def _way(self, task: Task) -> Way:
        """One step, episodes in a table, or episodes with networks."""
        rows, count = task.rows, task.actions.count
        if len(rows) * count > MOST_CELLS:
            raise RunError(
                f"{len(rows):,} rows times {count:,} actions are past the limit of "
                f"{MOST_CELLS:,}: group the actions, or learn from a sample of the rows"
            )
        if isinstance(self.policy, TablePolicy):
            self._warn_of_unused("the policy is a table", "minibatch", "critic_lr", "policy_lr")
            table = Table(self.policy, rows, self.settings)
            self.counts = table.counts  # Where `TableLearner` has its own, to go on online.
            return OneStep(table, task) if rows.one_step else TableEpisodes(table, task)
        student = Distillation(self.policy, task.actions, self.settings)
        if not (count or rows.one_step):
            return RealEpisodes(student, task)
        self._warn_of_unused("networks take one step from a log", "eta_decay", "eta_floor")
        myopic = rows.one_step or self.settings.gamma == 0
        return OneStep(student, task) if myopic else ListedEpisodes(student, task)

    @property
    def due(self) -> int:
        """The number of updates that the next call of `update` makes."""
        return min(_AT_A_TIME, self.updates - int(self.done))

    @torch.enable_grad()
    def update(self, generator: torch.Generator | None = None) -> Metrics:
        """Take a hundred updates or what is left. Return metrics, with NaN for those not known."""
        if (due := self.due) < 1:
            raise ValueError(f"all {self.updates} updates are done")
        self.algorithm.rows.fit_normalizer()
        if not self.done and isinstance(student := self.algorithm.student, Distillation):
            student.begin()
        metrics = self.algorithm.update(due, self.updates - int(self.done), generator)
        self.done += due
        self.seen += due * self.settings.minibatch
        return dict.fromkeys((*REPORTED, "eta", "dual"), math.nan) | metrics

    def estimate(self) -> Estimate:
        """The gain of the likeliest actions over the log, or else why it is `withheld`."""
        if self.due:
            return withheld(
                "this policy's fit has not been run to its end: resume it for more updates"
            )
        return self.algorithm.estimate()
