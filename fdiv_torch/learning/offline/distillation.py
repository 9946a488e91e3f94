"""Fitting a policy network to the exact step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.minibatches import in_turn
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.offline.actions import LoggedActions
from fdiv_torch.models import NetworkPolicy

BARRED = -1e4  # The bias of an option that the log lacks. No gradient reaches it.
_STEPS = 20  # On one sample.
LEAST_LOG_STD = -4.0  # In deviations of the logged actions, which may hold no noise at all.

# From a number of rows to their inputs, which of the policy's outputs count there, and the mean
# `LoggedActions.features` that it should have.
Teacher = Callable[[int], tuple[Obs, Tensor, Tensor]]


class Distillation(nn.Module):
    """`most` Adam steps, at a rate that falls to 0."""

    steps: Tensor

    def __init__(
        self, policy: NetworkPolicy, actions: LoggedActions, settings: Settings, most: int
    ) -> None:
        super().__init__()
        self.policy, self._actions, self._settings, self.most = policy, actions, settings, most
        self.optimizer = ClippedAdam(trained(policy), settings.policy_lr)
        self.register_buffer("steps", torch.tensor(0))

    @property
    def left(self) -> int:
        """The steps that it has yet to take."""
        return max(self.most - int(self.steps), 0)

    @torch.no_grad()
    def begin(self) -> None:
        """Bar the options that the log lacks, and start a new policy at the log's own spread."""
        head, log_std, actions = self.policy.head, self.policy.log_std, self._actions
        options = len(actions.allowed)
        if log_std is not None and not head.weight.any():
            head.bias[options:], log_std[:] = actions.mean, actions.std.log()
        bias = head.bias[:options]
        bias.copy_(bias.where(bias > BARRED / 2, 0).masked_fill(~actions.allowed, BARRED))

    def fit(self, teacher: Teacher, steps: int) -> float:
        """Take that many steps, and return the last loss."""
        size, optimizer = self._settings.minibatch, self.optimizer
        with self.standardised():
            for first in range(0, steps, _STEPS):
                count = min(_STEPS, steps - first)
                with torch.no_grad():
                    lessons = teacher(count * size)
                optimizer.lr = 2 * self._settings.policy_lr * self.left / self.most
                for obs, legal, wanted in in_turn(size, *lessons):
                    loss = self.loss(self.policy.outputs(obs).masked_fill(~legal, BARRED), wanted)
                    optimizer.step(gradient(loss, optimizer.moved))
                self.steps += count
        return loss.item()

    @torch.no_grad()
    def set_noise(self, std: Tensor) -> None:
        """Of the real actions, in deviations of the logged ones."""
        if self.policy.log_std is not None:
            self.policy.log_std.copy_(std.log().clamp(min=LEAST_LOG_STD) + self._actions.std.log())

    def loss(self, outputs: Tensor, wanted: Tensor) -> Tensor:
        """Cross-entropy for each choice, and squared error for the reals."""
        widths = [*self._actions.choices, self._actions.reals]
        *choices, (means, reals) = zip(
            outputs.split(widths, 1), wanted.split(widths, 1), strict=True
        )
        losses = [nn.functional.cross_entropy(logits, probs) for logits, probs in choices]
        return sum(losses, (means - reals).square().sum() / (2 * len(means)))

    @contextmanager
    def standardised(self) -> Iterator[None]:
        """Inside, the policy's reals are in deviations, so one learning rate suits any units."""
        mean, std = self._actions.mean, self._actions.std
        self._convert(1 / std, -mean / std)
        try:
            yield
        finally:
            self._convert(std, mean)

    @torch.no_grad()
    def _convert(self, scale: Tensor, shift: Tensor) -> None:
        head, reals = self.policy.head, slice(len(self._actions.allowed), None)
        head.weight[reals] *= scale[:, None]
        head.bias[reals] = head.bias[reals] * scale + shift
        if self.policy.log_std is not None:
            self.policy.log_std.add_(scale.log())
