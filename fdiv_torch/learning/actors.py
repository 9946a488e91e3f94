"""Policy improvement: move the policy by the weights."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor, nn

from fdiv_torch.errors import RunError
from fdiv_torch.improvement import categorical_policy_loss, gaussian_policy_loss, reweight_table
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models import GaussianPolicy, SoftmaxPolicy, TablePolicy
from fdiv_torch.solvers._adam import ClippedAdam
from fdiv_torch.solvers._parameters import gradient, trained
from fdiv_torch.transitions import Transitions

_UNIT_GAUSSIAN_ENTROPY = math.log(2 * math.pi * math.e) / 2


class TableActor:
    """Reweights a table exactly, by (12)."""

    def __init__(self, net: TablePolicy, config: Settings) -> None:
        self.net, self._config = net, config
        self.optimizer = nn.Module()  # It has no state to store.

    def improve(
        self, batch: Transitions, mask: Tensor | None, weights: Tensor, generator: torch.Generator
    ) -> dict[str, float]:
        """Update the policy, and return figures to log."""
        net = self.net
        entropy = _entropy(net(batch.obs).clamp(min=-1e6), mask)
        net.probs = reweight_table(net.probs, batch, weights, self._config.unsampled)
        return {"entropy": entropy.item()}


class NetworkActor:
    """Fits a network to the weights, by a few Adam steps."""

    def __init__(self, net: SoftmaxPolicy | GaussianPolicy, config: Settings) -> None:
        self.net, self._config = net, config
        self.optimizer = ClippedAdam(trained(net), config.policy_lr)

    def improve(
        self, batch: Transitions, mask: Tensor | None, weights: Tensor, generator: torch.Generator
    ) -> dict[str, float]:
        """Update the policy, and return figures to log."""
        net, optimizer = self.net, self.optimizer
        with torch.no_grad():
            old = net(batch.obs)  # With the statistics that the actions were chosen under.
        net.normalizer.update(batch.obs)
        # A critic that is not fully solved leaves the mean a little off 1.
        columns = [net.normalizer(batch.obs), old, batch.action, (weights / weights.mean()).to(old)]
        if isinstance(net, GaussianPolicy):
            old_log_std, columns[2] = net.log_std.detach().clone(), batch.action.to(old)
            entropy = (old_log_std + _UNIT_GAUSSIAN_ENTROPY).sum()
        else:
            entropy = _entropy(old, mask)
            columns += [] if mask is None else [mask]
        parts = _shuffled(columns, self._config.minibatch, generator)
        for obs, before, *rest in islice(parts, self._config.policy_steps):
            after = net.layers(obs)
            if isinstance(net, GaussianPolicy):
                loss = gaussian_policy_loss(after, net.log_std, before, old_log_std, *rest)
            else:
                loss = categorical_policy_loss(after, before, *rest)
                loss = loss.sub(_entropy(after, *rest[2:]), alpha=self._config.entropy_bonus)
            optimizer.step(gradient(loss, optimizer.moved))
        if not all(p.isfinite().all() for p in optimizer.moved):
            raise RunError(
                "the policy network overflowed: lower policy_lr, or the size of the step"
            )
        return {"entropy": entropy.item(), "policy_loss": loss.item()}


def make_actor(
    net: TablePolicy | SoftmaxPolicy | GaussianPolicy, config: Settings
) -> TableActor | NetworkActor:
    """The actor that suits `net`."""
    return TableActor(net, config) if isinstance(net, TablePolicy) else NetworkActor(net, config)


def _shuffled(
    columns: list[Tensor], size: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, ...]]:
    """Minibatches of about `size` rows, pass after pass."""
    rows = len(columns[0])
    while True:
        order = torch.randperm(rows, generator=generator)
        parts = (column.index_select(0, order).tensor_split(-(-rows // size)) for column in columns)
        yield from zip(*parts, strict=True)


def _entropy(logits: Tensor, mask: Tensor | None = None) -> Tensor:
    if mask is not None:
        logits = logits.masked_fill(~mask, -1e9)
    log_probs = logits.log_softmax(1)
    return (log_probs.exp() * log_probs).sum() / -len(logits)
