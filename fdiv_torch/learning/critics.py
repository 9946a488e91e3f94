"""Policy evaluation: minimise the dual on a batch, and weigh its rows."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import targets, terms
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models import MLPValue, Normalizer
from fdiv_torch.solvers import ConvergenceWarning, solve_dual
from fdiv_torch.solvers._adam import ClippedAdam, endless_minibatches
from fdiv_torch.solvers._parameters import centre_baseline, dual_gradient, is_table, trained
from fdiv_torch.transitions import Transitions

_SOLVER_STEPS = {"adam": 500, "newton": 50}
_ROUNDS = 3  # Solves of one batch, as η settles under a bound.
_TOLERANCE = 5e-3  # Far below the noise of a sampled batch.
_TRUSTED_RESIDUAL = 0.1  # Weights that break the constraints by more than this are not used.
_FITTING_BOUND = 0.03  # The share of the bound at which a network's few steps are taken.
_MOMENT_RATE = 0.1  # How fast a network's output units follow its targets.
_CLIP = 30.0


class Evaluation(NamedTuple):
    """(N,) `weights`, or None if the dual gave none to trust, and `figures` to log."""

    weights: Tensor | None
    figures: dict[str, float]


class Critic(nn.Module, ABC):
    """The dual, and the schedule of its η: a decay or a bound, with a floor under either."""

    peak_eta: Tensor

    def __init__(
        self,
        value_net: nn.Module,
        normalizer: Normalizer | None,
        div: FDivergence,
        config: Settings,
    ) -> None:
        super().__init__()
        self.config, self.normalizer = config, normalizer
        self.dual = DualLoss(
            value_net,
            div,
            config.eta or 1.0,
            gamma=config.gamma,
            td_lambda=None if config.td_lambda == "off" else config.td_lambda,
            balance=True,
        )
        self.register_buffer("peak_eta", torch.tensor(config.eta or 0, dtype=torch.float64))

    def evaluate(self, batch: Transitions, generator: torch.Generator) -> Evaluation:
        dual, config = self.dual, self.config
        if (normalizer := self.normalizer) is not None:
            normalizer.update(batch.obs)
            batch = replace(batch, obs=normalizer(batch.obs), next_obs=normalizer(batch.next_obs))
        batch, figures = self._minimise(batch, generator)
        figures |= dual.diagnostics(batch)._asdict()
        weights = dual.weights(batch)
        if not math.isfinite(weights.sum() + figures["dual"]):
            raise RunError(
                "the value function overflowed: scale the rewards down, or lower critic_lr"
            )
        if config.bound is None:
            dual.eta = max(dual.eta * config.eta_decay, self._floor)
        elif figures["divergence"] > config.bound / 4:  # Else the batch was flat, and η is a guess.
            self.peak_eta.clamp_(min=figures["eta"])
        return Evaluation(None if figures.get("skipped") else weights, figures)

    @property
    def _floor(self) -> Tensor:
        return self.config.eta_floor * self.peak_eta

    def _hold_eta(self, batch: Transitions, share: float = 1.0) -> float:
        """Under a bound, fix η where today's values spend `share` of it. Return η."""
        if self.config.bound is not None:
            eta = self.dual.conjugate.eta_at_bound(
                terms(self.dual, batch)[0].detach(),
                batch.pairs,
                share * self.config.bound,
                self.dual.eta,
            )
            self.dual.eta = max(eta, self._floor)
        return float(self.dual.eta)

    @abstractmethod
    def _minimise(
        self, batch: Transitions, generator: torch.Generator
    ) -> tuple[Transitions, dict[str, float]]:
        """Return the batch with any targets that the weights are to be read on, and figures."""


class LinearCritic(Critic):
    """A table or Fourier features. The dual is convex, and is solved anew on each batch."""

    def _minimise(
        self, batch: Transitions, generator: torch.Generator
    ) -> tuple[Transitions, dict[str, float]]:
        dual, solver = self.dual, self.config.solver
        whole, steps = dual.with_targets(batch), 0
        batch = _merged(whole) if is_table(dual.value_net) and whole.target is None else whole
        if self.peak_eta == 0:  # Later batches start from the η of the one before.
            self._hold_eta(batch)
        # Under a bound η and v move in turn. Together they would run to η = 0 where it is slack.
        for _ in range(_ROUNDS):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # The metrics say so instead.
                report = solve_dual(
                    dual, batch, solver, tol=_TOLERANCE, max_steps=_SOLVER_STEPS[solver]
                )
            steps, solved_at = steps + report.steps, float(dual.eta)
            if abs(self._hold_eta(batch) / solved_at - 1) < 0.2:
                break
        dual.eta = dual.eta.new_tensor(solved_at)
        return whole, {
            "dual": report.value,
            "solver_steps": steps,
            "converged": int(report.converged),
            "skipped": int(report.residual > _TRUSTED_RESIDUAL),
        }


class NetworkCritic(Critic):
    """An MLP, which takes a few Adam steps on each batch and so learns across batches."""

    variance: Tensor

    def __init__(
        self, value_net: MLPValue, normalizer: Normalizer | None, div: FDivergence, config: Settings
    ) -> None:
        super().__init__(value_net, normalizer, div, config)
        self.register_buffer("variance", torch.tensor(0, dtype=torch.float64))
        self.optimizer = ClippedAdam(trained(self.dual), config.critic_lr, _CLIP)

    @property
    def _net(self) -> MLPValue:
        assert isinstance(self.dual.value_net, MLPValue)
        return self.dual.value_net

    def _minimise(
        self, batch: Transitions, generator: torch.Generator
    ) -> tuple[Transitions, dict[str, float]]:
        dual, config, optimizer = self.dual, self.config, self.optimizer
        fitted = dual.with_targets(batch)
        self._follow_scale(fitted)
        self._centre(fitted)
        # At the full bound a few rows in the penalty would take most of each gradient.
        self._hold_eta(fitted, _FITTING_BOUND)
        parts = endless_minibatches(fitted, config.minibatch, generator)
        for part in islice(parts, config.critic_steps):
            grad = dual_gradient(dual, part, dual.eta, optimizer.moved)
            optimizer.step(grad / self._net.scale)
        batch = dual.with_targets(batch)
        self._centre(batch)
        self._hold_eta(batch)
        with torch.no_grad():
            return batch, {"dual": float(dual(batch)), "solver_steps": config.critic_steps}

    @torch.no_grad()
    def _follow_scale(self, batch: Transitions) -> None:
        """Keep the network's output in units of its targets, whatever the size of the rewards."""
        target = targets(self.dual, batch)
        variance, mean = torch.var_mean(target.double(), correction=0)
        rate = _MOMENT_RATE if self.variance > 0 else 1.0
        drift = mean - self._net.shift
        self.variance.lerp_(variance + (1 - rate) * drift**2, rate)
        if self.variance > 1e-70:
            self._net.rescale(float(self._net.shift + rate * drift), float(self.variance.sqrt()))

    @torch.no_grad()
    def _centre(self, batch: Transitions) -> None:
        """Move v or λ by the mean advantage. Under a bound, an offset would use the bound up."""
        if batch.target is None:
            centre_baseline(self.dual, batch)
        else:
            self._net.shift += batch.pairs.expect(terms(self.dual, batch)[0])


def _merged(batch: Transitions) -> Transitions:
    """A table's batch with one weighted row for each (s, a, s'): the same dual, but cheaper."""
    assert batch.group is not None and batch.terminated is not None
    outcome = (batch.group * (batch.next_obs.max() + 1) + batch.next_obs) * 2 + batch.terminated
    _, inverse, counts = outcome.unique(return_inverse=True, return_counts=True)
    part = batch.select(inverse.argsort(stable=True)[counts.cumsum(0) - 1], counts)
    return replace(part, reward=inverse.bincount(batch.reward.double()) / counts)


def make_critic(
    value_net: nn.Module, normalizer: Normalizer | None, div: FDivergence, config: Settings
) -> Critic:
    """The critic that suits `value_net`."""
    if isinstance(value_net, MLPValue):
        return NetworkCritic(value_net, normalizer, div, config)
    return LinearCritic(value_net, normalizer, div, config)
