"""The critic for a value network."""

import math
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor, nn

from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.trees import Obs
from fdiv_torch._math.values import state_values
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.dual_steps import centre_baseline, dual_gradient
from fdiv_torch._nn.minibatches import endless_minibatches
from fdiv_torch._nn.parameters import trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.on_policy.critic import Critic, Evaluation, explained, targets
from fdiv_torch.learning.on_policy.memory import NoMemory
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models.values import ScaledValue
from fdiv_torch.transitions import Transitions

_FITTING_BOUND = 0.003  # For a network's few steps. At more, a few rows take most of each gradient.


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
        fitted = self.memory.for_value(batch)
        _drop_level(net, fitted, settings.gamma)
        fitted = dual.with_targets(fitted)
        target = targets(dual, fitted)
        if fitted.target is not None:
            _shrink(net, fitted.obs, target)
        follow_scale(net, target)
        advantage = self._centred(fitted)
        metrics = explained(advantage, dual, fitted)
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


def follow_scale(net: ScaledValue, target: Tensor) -> None:
    """Keep the network's output in units of its targets, whatever the size of the rewards."""
    std, mean = map(float, torch.std_mean(target.double(), correction=0))
    if 1e-35 < (spread := max(std, 1e-3 * abs(mean))) < math.inf:
        net.rescale(mean, spread)


@torch.no_grad()
def _drop_level(net: ScaledValue, batch: Transitions, gamma: float) -> None:
    """Forget a mean value that is far beyond the batch's rewards, as after a huge fine.

    Where no episode terminates it would fade only by γ, and drown the advantages until then.
    """
    if 0 < FAR * batch.reward.abs().max() < (1 - gamma) * net.shift.abs():
        net.shift.sub_(state_values(net, batch.obs).mean())


@torch.no_grad()
def _shrink(net: ScaledValue, obs: Obs, target: Tensor) -> None:
    """If v foresees the targets worse than a constant would, shrink it to their slope on it.

    Adam's steps could never undo what one huge reward did to the last layer.
    """
    value = state_values(net, obs).double()
    value = value - value.mean()
    if (slope := float((value * target).mean() / value.square().mean())) < 0.5:
        net.scale.mul_(max(slope, 1 / FAR))


def _lean(batch: Transitions) -> Transitions:
    """With fixed targets, minibatches need not copy what the dual no longer reads."""
    return batch if batch.target is None else replace(batch, terminated=None, truncated=None)
