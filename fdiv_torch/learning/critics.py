"""The critics: value functions that minimise the dual on a batch."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values, targets, terms
from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.trees import Obs, each, leaves
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.dual_steps import centre_baseline, dual_gradient
from fdiv_torch._nn.minibatches import endless_minibatches
from fdiv_torch._nn.parameters import is_table, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.memory import NoMemory
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models.values import LinearValue, ScaledValue
from fdiv_torch.solvers import ConvergenceWarning, solve_dual
from fdiv_torch.transitions import Transitions

_SOLVER_STEPS = {"adam": 500, "newton": 50}
_ROUNDS = 3  # Solves of one batch, as η settles under a bound.
_TOLERANCE = 5e-3  # Far below the noise of a sampled batch.
_TRUSTED_RESIDUAL = 0.1  # Weights that break the constraints by more than this are not used.
_FITTING_BOUND = 0.003  # For a network's few steps. At more, a few rows take most of each gradient.
WORSE = 1
_CHECKED_ROWS = 64
_DIVERGED = 30  # How many times what the rewards allow a value must be, to count as diverged.


class Evaluation(NamedTuple):
    """The `batch` with its pairs, and their (P,) `advantage` unless the solve was too poor."""

    batch: Transitions
    advantage: Tensor | None
    metrics: Metrics


class Critic(nn.Module, ABC):
    """A dual, whose η the critic holds still while v moves."""

    first_value: Tensor
    largest_reward: Tensor

    def __init__(self, value_net: nn.Module, div: FDivergence, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        td_lambda = None if settings.td_lambda == "off" else settings.td_lambda
        self.dual = DualLoss(
            value_net, div, 1.0, gamma=settings.gamma, td_lambda=td_lambda, balance=True
        )
        self.register_buffer("first_value", torch.tensor(0.0))
        self.register_buffer("largest_reward", torch.tensor(0.0))

    @abstractmethod
    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        """Minimise the dual on a batch, at `lr_share` of the first learning rate."""

    def eta_at(self, bound: float, advantage: Tensor, batch: Transitions) -> float:
        """The η at which the weights of these advantages spend `bound`."""
        return float(self.dual.conjugate.eta_at_bound(advantage, batch.pairs, bound, self.dual.eta))

    @torch.no_grad()
    def _advantage(self, batch: Transitions) -> Tensor:
        return terms(self.dual, batch)[0]

    @torch.no_grad()
    def _check(self, evaluation: Evaluation, first: bool) -> None:
        """Stop a run whose value function has overflowed or diverged."""
        (batch, advantage, metrics), settings = evaluation, self._settings
        if not math.isfinite(metrics["dual"] + (0 if advantage is None else advantage.sum())):
            raise RunError(
                "the value function overflowed: scale the rewards down, or lower critic_lr"
            )
        self.largest_reward.clamp_(min=min(float(batch.reward.abs().max()), 1e38))
        if settings.td_lambda != "off" and self.largest_reward > 0:
            possible = float(self.largest_reward) / (1 - settings.gamma)
            some = each(lambda leaf: leaf[:_CHECKED_ROWS], batch.next_obs)
            value = float(state_values(self.dual.value_net, some).abs().max())
            if first:  # A network of the user's may begin anywhere.
                self.first_value.fill_(value)
            if value > _DIVERGED * (possible + self.first_value):
                raise RunError(
                    f"the value function diverged, to {value:.3g} where the rewards allow "
                    f"{possible:.3g}: set td_lambda to off, or lower critic_lr or the bound"
                )


class LinearCritic(Critic):
    """A table or fixed features. The dual is convex, and is solved anew on each batch."""

    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        dual, solver, bound = self.dual, self._settings.solver, self._settings.bound
        whole, steps = dual.with_targets(grouped(batch)), 0
        batch = _merged(whole) if is_table(dual.value_net) and whole.target is None else whole

        def wanted() -> float:
            if bound is None:
                return temperature.given or math.nan
            return temperature.floored(self.eta_at(bound, self._advantage(batch), batch))

        explained = _explained(self._advantage(whole), dual, whole)
        # Under a bound, later batches start from the η of the one before. Then η and v move in
        # turn: together they would run to η = 0 where the bound is slack.
        eta = wanted() if bound is None or temperature.updates == 0 else float(dual.eta)
        for _ in range(_ROUNDS):
            dual.eta = dual.eta.new_tensor(eta)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # The metrics say so instead.
                report = solve_dual(
                    dual, batch, solver, tol=_TOLERANCE, max_steps=_SOLVER_STEPS[solver]
                )
            steps, eta = steps + report.steps, wanted()
            if abs(eta / float(dual.eta) - 1) < 0.2:
                break
        trusted = report.residual <= _TRUSTED_RESIDUAL
        metrics = {"dual": report.value, "residual": report.residual, **explained}
        metrics |= {"solver_steps": steps, "converged": int(report.converged)}
        metrics["skipped"] = int(not trusted)
        advantage = self._advantage(whole) if trusted else None
        self._check(found := Evaluation(whole, advantage, metrics), not temperature.updates)
        return found


class NetworkCritic(Critic):
    """A network, which takes a few Adam steps on each batch and so learns across batches."""

    def __init__(
        self, value_net: nn.Module, memory: NoMemory, div: FDivergence, settings: Settings
    ) -> None:
        scaled = value_net if isinstance(value_net, ScaledValue) else ScaledValue(value_net)
        super().__init__(scaled, div, settings)
        self.memory = memory
        self.optimizer = ClippedAdam(trained(self.dual), settings.critic_lr)

    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        settings = self._settings
        steps = settings.gradient_steps(settings.critic_steps, len(batch))
        dual, optimizer, net = self.dual, self.optimizer, self.dual.value_net
        assert isinstance(net, ScaledValue)
        fitted = dual.with_targets(self.memory.for_value(batch))
        target = targets(dual, fitted)
        if fitted.target is not None:
            _shrink(net, fitted.obs, target)
        follow_scale(net, target)
        advantage = self._centred(fitted)
        metrics = _explained(advantage, dual, fitted)
        eta = max(temperature.given or 0, self.eta_at(_FITTING_BOUND, advantage, fitted))
        dual.eta, optimizer.lr = dual.eta.new_tensor(eta), settings.critic_lr * lr_share
        parts = endless_minibatches(_lean(fitted), settings.minibatch, generator, self.memory.run)
        for part in islice(parts, steps):
            grad = dual_gradient(dual, part, eta, optimizer.moved)
            optimizer.step(grad / net.scale)
        fitted = dual.with_targets(self.memory.for_value(batch))
        advantage = self._centred(fitted)
        with torch.no_grad():
            metrics["dual"] = float(dual(fitted))
        metrics |= {"residual": float(grad.abs().sum()), "solver_steps": steps}
        self._check(Evaluation(fitted, advantage, metrics), not temperature.updates)
        return Evaluation(batch, advantage, metrics)

    @torch.no_grad()
    def _centred(self, batch: Transitions) -> Tensor:
        """Move v or λ by the mean advantage, which would use up a bound. Return the advantages."""
        if batch.target is None:
            centre_baseline(self.dual, batch)
            return self._advantage(batch)
        advantage = self._advantage(batch)
        mean = batch.pairs.expect(advantage)
        self.dual.value_net.get_buffer("shift").add_(mean)
        return advantage - mean


def make_critic(
    value_net: nn.Module, memory: NoMemory, div: FDivergence, settings: Settings
) -> Critic:
    """An exact solver where the dual is convex, and else Adam."""
    if isinstance(value_net, LinearValue) or is_table(value_net):
        return LinearCritic(value_net, div, settings)
    return NetworkCritic(value_net, memory, div, settings)


def grouped(batch: Transitions) -> Transitions:
    """Where states and actions repeat, the dual must average within each pair."""
    if batch.group is not None or batch.action.is_floating_point():
        return batch
    group = torch.zeros(len(batch), dtype=torch.long, device=batch.reward.device)
    for column in (*leaves(batch.obs).values(), batch.action):
        rows = column.unique(dim=0 if column.ndim > 1 else None, return_inverse=True)[1]
        ids, group = (group * len(batch) + rows).unique(return_inverse=True)
    return batch if len(ids) == len(batch) else replace(batch, group=group)


def follow_scale(net: ScaledValue, target: Tensor) -> None:
    """Keep the network's output in units of its targets, whatever the size of the rewards."""
    std, mean = map(float, torch.std_mean(target.double(), correction=0))
    if 1e-35 < (spread := max(std, 1e-3 * abs(mean))) < math.inf:
        net.rescale(mean, spread)


@torch.no_grad()
def _shrink(net: ScaledValue, obs: Obs, target: Tensor) -> None:
    """Where v varies more than the targets bear out, shrink it to their least-squares slope.

    Adam's steps could never undo what one huge reward did to the last layer.
    """
    value = state_values(net, obs).double()
    value = value - value.mean()
    if (slope := float((value * target).mean() / value.square().mean())) < WORSE:
        net.scale.mul_(max(slope, 1 / FAR))


def _explained(advantage: Tensor, dual: DualLoss, batch: Transitions) -> Metrics:
    """The share of the targets' variance that v foresaw, if they vary."""
    total = float(batch.pairs.average(targets(dual, batch)).double().var(correction=0))
    missed = float(advantage.double().var(correction=0))
    return {"explained_variance": 1 - missed / total} if total > 0 else {}


def _lean(batch: Transitions) -> Transitions:
    """With fixed targets, minibatches need not copy what the dual no longer reads."""
    return batch if batch.target is None else replace(batch, terminated=None, truncated=None)


def _merged(batch: Transitions) -> Transitions:
    """A table's batch with one weighted row for each (s, a, s'): the same dual, but cheaper."""
    if batch.group is None or batch.weight is not None:
        return batch
    outcome = (batch.group * (batch.next_obs.max() + 1) + batch.next_obs) * 2
    outcome = outcome if batch.terminated is None else outcome + batch.terminated
    _, inverse, counts = outcome.unique(return_inverse=True, return_counts=True)
    part = batch.select(inverse.argsort(stable=True)[counts.cumsum(0) - 1], counts)
    return replace(part, reward=inverse.bincount(batch.reward.double()) / counts)
