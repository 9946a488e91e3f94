"""Fitting a policy network to the step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.minibatches import in_turn
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.learning.offline.step import Reweighting
from fdiv_torch.models import NetworkPolicy

BARRED = -1e4  # The bias of an option that the log lacks. No gradient reaches it.
STEPS = 20  # Of a network, on one sample of the log.
_LEAST_LOG_STD = -4.0  # In deviations of the logged actions, which may hold no noise at all.
_MASKED = 8  # One state in this many has options forbidden, so that the rest are ranked too.


class Distillation(nn.Module):
    """A policy and its optimiser. Its real actions are fitted in deviations of the logged ones."""

    def __init__(self, policy: NetworkPolicy, actions: LoggedActions, settings: Settings) -> None:
        super().__init__()
        self.policy, self._actions, self._settings = policy, actions, settings
        self.optimizer = FlatAdam(trained(policy), settings.policy_lr)

    def targets(self, step: Reweighting, eta: float) -> tuple[Tensor, Tensor]:
        """For `imitate`, from a step over the listed options."""
        q, prior, features = step.q, step.prior, self._actions.features(self._actions.listed).cpu()
        legal = torch.rand(q.shape, generator=torch.Generator().manual_seed(0)) < 0.6
        legal |= (torch.arange(len(q)) % _MASKED != 1)[:, None] | (len(self._actions.choices) > 1)
        legal |= (legal & (prior > 0)).sum(1, keepdim=True) < 2
        best = q.masked_fill(~legal | (prior == 0), -torch.inf).argmax(1, keepdim=True)
        policy = step.policy(eta).float() * legal
        policy.scatter_add_(1, best, policy.new_full(best.shape, 1e-9))
        return policy / policy.sum(1, keepdim=True) @ features, legal.float() @ features > 0

    def imitate(
        self,
        inputs: Callable[[Tensor], Obs],
        targets: tuple[Tensor, Tensor],
        rates: Tensor,
        generator: torch.Generator | None,
    ) -> Metrics:
        """Take a step at each share in `rates` of twice the learning rate.

        Args:
            inputs: from the indices of some states to the policy's inputs.
            targets: in each state, the mean `LoggedActions.features`, and the outputs that count.
        """
        for some in rates.split(STEPS):
            size = len(some) * self._settings.minibatch
            states = torch.randint(len(targets[0]), (size,), generator=generator)
            wanted = (column[states].to(self.policy.head.weight.device) for column in targets)
            metrics = self._fit(self._imitation, 2 * float(some[0]), inputs(states), *wanted)
        return metrics

    def regress(self, inputs: Obs, action: Tensor, weight: Tensor, rate: float) -> Metrics:
        """Raise the weighted likelihood of logged actions, at that share of the learning rate."""
        return self._fit(self.surprise, rate, inputs, self._actions.standard(action), weight)

    def surprise(self, inputs: Obs, action: Tensor, weight: Tensor) -> Tensor:
        """The weighted negative log likelihood."""
        return -(weight * self.policy.given(inputs).log_prob(action)).mean()

    def likeliest(self, inputs: Obs) -> Tensor:
        """The policy's actions."""
        return self.policy.given(inputs).mode

    @torch.no_grad()
    def begin(self) -> None:
        """Bar the options that the log lacks, and start a new policy at the log's own spread."""
        head, log_std, actions = self.policy.head, self.policy.log_std, self._actions
        options = len(actions.allowed)
        if log_std is not None and not head.weight.any():
            head.bias[options:], log_std[:] = actions.mean, actions.std.log()
        bias = head.bias[:options]
        bias.copy_(bias.where(bias > BARRED / 2, 0).masked_fill(~actions.allowed, BARRED))

    def noise(self) -> Metrics:
        """Of the real actions, if there are any."""
        log_std = self.policy.log_std
        return {} if log_std is None else {"policy_std": float(log_std.detach().mean().exp())}

    @torch.no_grad()
    def set_noise(self, std: Tensor) -> None:
        """Of the real actions, in deviations of the logged ones."""
        if (log_std := self.policy.log_std) is not None:
            log_std.copy_(std.to(log_std).log() + self._actions.std.log())

    def _imitation(self, inputs: Obs, wanted: Tensor, legal: Tensor) -> Tensor:
        """Cross-entropy for each choice, and squared error for the reals."""
        outputs = self.policy.outputs(inputs).masked_fill(~legal, BARRED)
        if len(self._actions.choices) == 1 and not self._actions.reals:
            return nn.functional.cross_entropy(outputs, wanted)
        widths = [*self._actions.choices, self._actions.reals]
        *choices, reals = zip(outputs.split(widths, 1), wanted.split(widths, 1), strict=True)
        losses = [nn.functional.cross_entropy(logits, probs) for logits, probs in choices]
        return sum(losses, torch.sub(*reals).square().sum() / (2 * len(wanted)))

    def _fit(self, loss: Callable[..., Tensor], rate: float, *columns: Obs) -> Metrics:
        self.optimizer.lr, log_std = rate * self._settings.policy_lr, self.policy.log_std
        with self._standardised():
            last = descend(self.optimizer, loss, self._settings.minibatch, *columns)
            if log_std is not None:
                log_std.detach().clamp_(min=_LEAST_LOG_STD)
        if not last.isfinite():
            raise RunError("the policy network overflowed: lower policy_lr")
        return {"held_out_policy_loss": float(last)} | self.noise()

    @contextmanager
    def _standardised(self) -> Iterator[None]:
        mean, std = self._actions.mean, self._actions.std
        self._convert(1 / std, -mean / std)
        try:
            yield
        finally:
            self._convert(std, mean)

    @torch.no_grad()
    def _convert(self, scale: Tensor, shift: Tensor) -> None:
        if self.policy.log_std is not None:
            head, reals = self.policy.head, slice(len(self._actions.allowed), None)
            head.weight[reals] *= scale[:, None]
            head.bias[reals] = head.bias[reals] * scale + shift
            self.policy.log_std.add_(scale.log())


def descend(optimizer: FlatAdam, loss: Callable[..., Tensor], size: int, *columns: Obs) -> Tensor:
    """One step on each `size` rows of the columns. Return the last loss."""
    for part in in_turn(size, *columns):
        optimizer.step(gradient(last := loss(*part), optimizer.moved))
    return last.detach()
