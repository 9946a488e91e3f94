"""The critic for a value network."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest
from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.values import state_values
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.compiling import compiled
from fdiv_torch._nn.dual_steps import centre_baseline, dual_surrogate
from fdiv_torch._nn.minibatches import minibatches
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss, dual_loss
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
        self.optimizer = FlatAdam(trained(self.dual), settings.critic_lr)
        self._loss = compiled(dual_surrogate, settings.compile)

    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        settings, dual, optimizer = self._settings, self.dual, self.optimizer
        net = dual.value_net
        assert isinstance(net, ScaledValue)

        # The targets, and units for v that suit them.
        with torch.no_grad():
            fitted = self.memory.for_value(batch)
            value = state_values(net, fitted.obs)
            _drop_level(net, value, batch.reward, settings.gamma)
            target = targets(dual, fitted := dual.with_targets(fitted))
            if fitted.target is not None:
                _shrink(net, value, target)
            net.follow(target)
            advantage, _ = _centred(dual, fitted)
        metrics = explained(advantage, target, fitted) | self._watch(fitted, temperature)

        # Adam steps on the dual, at one η.
        eta = self.eta_at(_FITTING_BOUND, advantage, fitted).clamp(min=1e-37)
        dual.eta = eta = eta.maximum(temperature.decayed).to(dual.eta) if settings.eta else eta
        optimizer.lr = settings.critic_lr * lr_share
        steps = settings.gradient_steps(settings.critic_steps, len(batch))
        for part in minibatches(
            _lean(fitted), steps, settings.minibatch, generator, self.memory.run
        ):
            grad = gradient(self._loss(dual, part, eta), optimizer.moved)
            optimizer.step(grad / net.scale)

        # The advantages, by the new v.
        with torch.no_grad():
            fitted = dual.with_targets(self.memory.for_value(batch))
            advantage, source = _centred(dual, fitted)
            metrics["dual"] = dual_loss(
                advantage, source, dual.conjugate, eta, None, fitted.pairs.mass
            )
        metrics |= {"residual": grad.abs().sum(), "solver_steps": steps}
        return Evaluation(batch, advantage, metrics)


def _centred(dual: DualLoss, batch: Transitions) -> tuple[Tensor, Tensor]:
    """`dual.terms`, after moving v or λ by the mean advantage, which is slow to learn."""
    centre_baseline(dual, batch)
    advantage, source = dual.terms(batch)
    if batch.target is None:
        return advantage, source
    dual.value_net.get_buffer("shift").add_(mean := batch.pairs.expect(advantage))
    return advantage - mean, source + mean


def _drop_level(net: ScaledValue, value: Tensor, reward: Tensor, gamma: float) -> None:
    """Forget a mean value that is far beyond the batch's rewards, as after a huge fine.

    Where no episode terminates it would fade only by γ, and drown the advantages until then.
    """
    far = FAR * reward.abs().max()
    net.shift.sub_(value.mean().where((far > 0) & (far < (1 - gamma) * net.shift.abs()), 0))


def _shrink(net: ScaledValue, value: Tensor, target: Tensor) -> None:
    """If v foresees the targets worse than a constant would, shrink it to their slope on it.

    Adam's steps could never undo what one huge reward did to the last layer.
    """
    value = widest(value) - widest(value).mean()
    slope = (value * target).mean() / value.square().mean()
    net.scale.mul_(slope.clamp(min=1 / FAR).where(slope < 0.5, 1))


def _lean(batch: Transitions) -> Transitions:
    """With fixed targets, minibatches need not copy what the dual no longer reads."""
    if batch.target is None:
        return batch
    return replace(batch, terminated=None, truncated=None)
