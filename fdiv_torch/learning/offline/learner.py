"""The public face of the algorithms that learn from a fixed log."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.checks import column
from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import BUFFER, LOG, ON_POLICY, Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.learning.base import BaseLearner, Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.behaviour import can_list
from fdiv_torch.learning.offline.estimate import Estimate, withheld
from fdiv_torch.learning.offline.network import NetworkFromLog
from fdiv_torch.learning.offline.table import TableFromLog
from fdiv_torch.learning.offline.weighted import WeightedRegression
from fdiv_torch.models import NetworkPolicy, TablePolicy
from fdiv_torch.transitions import Transitions

_AT_A_TIME = 100  # Updates.


class OfflineLearner(BaseLearner):
    """Reweights the log's own policy, as far as held-out rows show that this gains.

    Call `update` until `done` reaches `updates`. Models of the log come first, and take the
    policy's shape. The policy moves last, and is of use only at the end.

    Args:
        policy: a `TablePolicy` or a `NetworkPolicy`. It never picks an option that the log lacks.
        log: its actions are in the policy's form, and its rows may have a `weight`. Rows in any
            order work, but long tasks are learned better from rows in time order.
        div: the divergence. By default α = 2.
        updates: the most gradient steps of each network, or the sweeps of a table.
        encode: turns some of the log's observations into what the policy takes.
        propensity: (N,) the probability that each row's discrete action had. Else it is estimated.
        **settings: `gamma`, `minibatch`, `critic_lr` and `policy_lr`. A `bound` limits the mean
            divergence from the log's policy, and an `eta` takes the place of the evidence.
    """

    done: Tensor
    algorithm: NetworkFromLog | TableFromLog | WeightedRegression

    def __init__(
        self,
        policy: NetworkPolicy | TablePolicy,
        log: Transitions,
        div: FDivergence | None = None,
        *,
        updates: int,
        encode: Callable[[Obs], Obs] = lambda obs: obs,
        propensity: Tensor | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(div or AlphaDivergence(2), Settings.completed(settings, LOG))
        if self.settings.gamma == 1:
            raise ValueError("learning from a log needs gamma below 1")
        if propensity is not None:
            propensity = column("propensity", torch.as_tensor(propensity), len(log))
            if not ((propensity > 0) & (propensity <= 1)).all():
                raise ValueError("propensity must be above 0, and at most 1")
        self._warn_of_unused("this learner has a log", *ON_POLICY, *BUFFER)
        self.policy, self.updates = policy, updates
        log = replace(log, reward=_without_glitch(log.reward), group=None, target=None)
        given = log, encode, propensity, self.div, self.settings, updates
        if isinstance(policy, TablePolicy):
            self._warn_of_unused("the policy is a table", "minibatch", "critic_lr", "policy_lr")
            self.algorithm = TableFromLog(policy, *given)
            self.counts = (
                self.algorithm.counts
            )  # Where `TableLearner` has its own, to go on online.
        elif _needs_weighted_regression(policy, log):
            self.algorithm = WeightedRegression(policy, *given)
        else:
            self._warn_of_unused("networks take one step from a log", "eta_decay", "eta_floor")
            self.algorithm = NetworkFromLog(policy, *given)
        self.register_buffer("done", torch.tensor(0))

    @property
    def due(self) -> int:
        """The number of updates that the next call of `update` makes."""
        return min(_AT_A_TIME, self.updates - int(self.done))

    @torch.enable_grad()
    def update(self, generator: torch.Generator | None = None) -> Metrics:
        """Take a hundred updates or what is left. Return metrics, with NaN for those not known."""
        if (due := self.due) < 1:
            raise ValueError(f"all {self.updates} updates are done")
        metrics = self.algorithm.update(due, self.updates - int(self.done), generator)
        self.done += due
        self.seen += due * self.settings.minibatch
        return metrics

    def estimate(self) -> Estimate:
        """The gain of the likeliest actions over the log, or else why it is `withheld`."""
        if self.due or not self.algorithm.fitted:
            return withheld(
                "this policy's fit has not been run to its end: resume it for more updates"
            )
        return self.algorithm.estimate()


def _needs_weighted_regression(policy: NetworkPolicy, log: Transitions) -> bool:
    """Whether the log has episodes, and actions that cannot be listed."""
    one_step = log.terminated is not None and bool(log.terminated.all())
    return not (one_step or can_list(LoggedActions(policy, log.action), len(log)))


def _without_glitch(reward: Tensor) -> Tensor:
    """A lone reward that dwarfs all others is cut down."""
    sizes = reward.abs().topk(min(len(reward), 2)).values
    if not 0 < (limit := FAR * float(sizes[-1])) < sizes[0]:
        return reward
    warnings.warn(
        f"one reward of size {float(sizes[0]):.4g} is over {FAR:.0f} times any other, and counts "
        f"as {limit:.4g}: if it is real, the log is too short to say how often it comes",
        stacklevel=3,
    )
    return reward.clamp(-limit, limit)
