"""A policy from a fixed log."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.trees import Obs, each, parts
from fdiv_torch.config.hyperparameters import LOG, Settings
from fdiv_torch.divergences import AlphaDivergence, FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import BaseLearner, Metrics
from fdiv_torch.learning.behaviour_cloning import BehaviourCloning
from fdiv_torch.learning.offline_discrete import ChoiceCritic
from fdiv_torch.learning.offline_tabular import LoggedTable
from fdiv_torch.learning.offline_weighted import DualCritic
from fdiv_torch.learning.q.fit import Fit
from fdiv_torch.learning.q.n_step import NStep, NStepReturns
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models import NetworkPolicy, TablePolicy
from fdiv_torch.transitions import Transitions

_STEPS = 20  # Updates on one sample of the log, and so for one Bellman backup.
_BACKUPS = 5  # In one call of `update`.
_HELD_SHARE, _MOST_HELD = 0.05, 2048
_HELD_TOGETHER = 16  # Rows in a row, since neighbours give each other away.


class OfflineLearner(BaseLearner):
    """Fits Q to a log, and the policy to the logged actions as the dual reweights them.

    Call `update` until `done` reaches `updates`. The value networks take the policy's shape.

    Args:
        policy: a `TablePolicy` or a `NetworkPolicy`. It never picks an option that the log lacks.
        log: its actions are in the policy's form. Rows in any order work, but real actions learn
            long tasks better from rows in time order.
        div: the divergence. By default α = 2.
        updates: the gradient steps in all, over which the rates fall.
        encode: turns some of the log's observations into what the policy takes.
        **settings: `bound` or `eta`, `gamma`, `minibatch`, `critic_lr` and `policy_lr`.
    """

    done: Tensor

    def __init__(
        self,
        policy: NetworkPolicy | TablePolicy,
        log: Transitions,
        div: FDivergence | None = None,
        *,
        updates: int,
        encode: Callable[[Obs], Obs] = lambda obs: obs,
        **settings: Any,
    ) -> None:
        super().__init__(div or AlphaDivergence(2), Settings.completed(settings, LOG))
        if self.settings.gamma == 1 or log.weight is not None:
            raise ValueError("learning from a log needs gamma below 1, and rows with no weight")
        self.policy, self.updates, self._encode = policy, updates, encode
        self._log = replace(log, reward=_without_glitch(log.reward), group=None, target=None)
        self.temperature = Temperature(self.settings)
        self.register_buffer("done", torch.tensor(0))
        self.critic: LoggedTable | ChoiceCritic | DualCritic
        if isinstance(policy, TablePolicy):
            whole = replace(self._log, obs=encode(log.obs), next_obs=encode(log.next_obs))
            self.critic = LoggedTable(
                policy, whole.to(policy.probs.device), self.div, self.settings
            )
            self.counts = self.critic.counts  # Where `TableLearner` has its own, for a warm start.
            return
        self._held, self._rows = _split(len(log))
        self.actor = BehaviourCloning(policy, log.action, self.settings)
        kind = ChoiceCritic if len(policy.choices) == 1 and policy.log_std is None else DualCritic
        if kind is DualCritic:
            self._n_step_returns = NStepReturns(self._log, self.settings.gamma)
        self.critic = kind(self.actor, self._log, self.div, self.settings)
        self.critic.to(self.actor.device)

    @property
    def due(self) -> int:
        """The number of updates that the next call of `update` makes."""
        return min(_STEPS * _BACKUPS, self.updates - int(self.done))

    @torch.enable_grad()
    def update(self, generator: torch.Generator | None = None) -> Metrics:
        """Take a hundred updates or what is left, and return metrics to log."""
        critic, settings, eta = self.critic, self.settings, self.temperature.given
        if (due := self.due) < 1:
            raise ValueError(f"all {self.updates} updates are done")
        if isinstance(critic, LoggedTable):
            metrics = critic.improve(due, eta)
            self.done += due
        else:
            if not self.done:
                self._begin()
            for first in range(0, due, _STEPS):
                steps, left = min(_STEPS, due - first), 1 - int(self.done) / self.updates
                size = (steps * settings.minibatch,)
                rows = self._rows[torch.randint(len(self._rows), size, generator=generator)]
                batch, fit = self._sample(rows), Fit(steps, min(2 * left, 1))
                if isinstance(critic, DualCritic):
                    critic.improve(batch, self._n_step(rows), fit, eta)
                else:
                    critic.improve(batch, fit, eta)
                self.done += steps
            metrics = critic.metrics(self._sample(self._held), eta)
        self.seen += due * settings.minibatch
        self.temperature.advance(metrics["eta"], self._log.reward)
        if not math.isfinite(metrics["held_out_td_error"] + metrics["held_out_policy_loss"]):
            raise RunError("the networks overflowed: lower critic_lr and policy_lr, or the bound")
        return metrics

    def _begin(self) -> None:
        """Only now is it certain that no other weights will be loaded."""
        log, normalizer = self._log, self.actor.policy.normalizer
        if normalizer is not None and not normalizer.count:
            order = torch.randperm(len(log), generator=torch.Generator().manual_seed(0))
            for span in parts(log.obs):
                normalizer.update(self._on_device(log.select(order[span]).obs))
        self.actor.begin()

    def _on_device(self, obs: Obs) -> Obs:
        return each(lambda leaf: leaf.to(self.actor.device), self._encode(obs))

    def _n_step(self, rows: Tensor) -> NStep:
        reward, discount, obs = self._n_step_returns(rows)
        device = self.actor.device
        obs = self.actor.inputs(self._on_device(obs))
        return NStep(reward.to(device), discount.to(device), obs)

    def _sample(self, rows: Tensor) -> Transitions:
        """Those rows, as the networks take them."""
        batch, inputs = self._log.select(rows), self.actor.inputs
        obs, next_obs = (inputs(self._on_device(x)) for x in (batch.obs, batch.next_obs))
        ended = (
            torch.zeros(len(rows), dtype=torch.bool)
            if batch.terminated is None
            else batch.terminated
        )
        action, reward, ended = (
            x.to(self.actor.device) for x in (batch.action, batch.reward, ended)
        )
        return Transitions(obs, action, reward.float(), next_obs, ended)


def _split(rows: int) -> tuple[Tensor, Tensor]:
    """The indices held out, and the rest. A tiny log can spare none, and is all of both."""
    blocks, every = int(min(_HELD_SHARE * rows, _MOST_HELD)) // _HELD_TOGETHER, torch.arange(rows)
    if blocks == 0:
        return every, every
    order = torch.randperm(rows // _HELD_TOGETHER, generator=torch.Generator().manual_seed(0))
    held = torch.isin(every // _HELD_TOGETHER, order[:blocks])
    return every[held], every[~held]


def _without_glitch(reward: Tensor) -> Tensor:
    """A lone reward that dwarfs all others is cut down, as it is online."""
    sizes = reward.abs().topk(min(len(reward), 2)).values
    if not 0 < (limit := FAR * float(sizes[-1])) < sizes[0]:
        return reward
    warnings.warn(
        f"one reward of size {float(sizes[0]):.4g} is over {FAR} times any other, and counts "
        f"as {limit:.4g}: if it is real, the log is too short to say how often it comes",
        stacklevel=3,
    )
    return reward.clamp(-limit, limit)
