"""Fitted Q iteration with twin networks and a target network, for logs and for replay alike."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import widest
from fdiv_torch._math.trees import Obs
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.minibatches import in_turn
from fdiv_torch._nn.parameters import follow, gradient, trained
from fdiv_torch.errors import RunError
from fdiv_torch.models.ensembles import Ensemble
from fdiv_torch.models.values import units_of


class Sample(NamedTuple):
    """N rows as the networks take them. Their return is `reward` + `discount`·v(`next_obs`).

    Attributes:
        action: (N,) indices of Q's outputs, or (N, numbers) that Q takes as inputs.
        rows, last: where each return begins and ends, among the stored rows.
    """

    obs: Obs
    action: Tensor
    reward: Tensor
    discount: Tensor
    next_obs: Obs
    rows: Tensor
    last: Tensor


class QFit(nn.Module):
    """Q = shift + scale·`net`, in units that follow its targets (PopArt).

    Attributes:
        loss: in those units, on the latest new rows before they were fitted.
    """

    shift: Tensor
    scale: Tensor
    loss: Tensor

    def __init__(self, net: Ensemble, lr: float) -> None:
        super().__init__()
        self.net, self.target_net = net, copy.deepcopy(net).requires_grad_(False)
        self.optimizer = FlatAdam(trained(net), lr)
        zero = net.biases[-1].new_zeros(())
        for name, value in (("shift", 0), ("scale", 1), ("loss", 0)):
            self.register_buffer(name, zero + value)

    @property
    def td_error(self) -> float:
        """The root of `loss`, in units of reward."""
        return float(self.loss.sqrt() * self.scale)

    def forward(self, obs: Obs, action: Tensor | None = None, target: bool = False) -> Tensor:
        """(members, N, outputs) values, from the `target` network if asked."""
        net = self.target_net if target else self.net
        return torch.addcmul(self.shift, self.scale, net(obs, action))

    def taken(self, obs: Obs, action: Tensor) -> Tensor:
        """(members, N) values of actions as a `Sample` has them."""
        return torch.addcmul(self.shift, self.scale, self._taken(obs, action))

    def fit(
        self,
        sampler: Callable[[int], Sample],
        next_value: Callable[[Sample], Tensor],
        steps: int,
        size: int,
        tau: float,
    ) -> tuple[Sample, Tensor]:
        """Take `steps` Adam steps on `size` new rows each, and return those rows and their targets.

        They are drawn, and get their targets, at once. Then the target network moves as it would
        have by Polyak averaging at the rate `tau` after each step.
        """
        with torch.no_grad():
            sample = sampler(steps * size)
            target = sample.reward.addcmul(sample.discount, next_value(sample))
            self._follow(target)
            columns = sample.obs, sample.action, (target - self.shift) / self.scale
        for step, (obs, action, wanted) in enumerate(in_turn(size, *columns)):
            loss = (self._taken(obs, action) - wanted).square().mean()
            self.optimizer.step(gradient(loss, self.optimizer.moved))
            if step == 0:
                self.loss.copy_(loss.detach())
        follow(self.target_net, self.net, 1 - (1 - tau) ** steps)
        return sample, target

    def start_at(self, reward: Tensor, discount: Tensor) -> None:
        """Give a new network the value of a mean reward that goes on at a mean discount.

        From 0, each backup would move all targets by far more than they differ. The network would
        spend its features on that constant, and end up blind to the state.
        """
        if not self.net.weights[-1].any():
            self.shift.fill_(reward / (1 - discount))

    def decay_first_layer(self, share: float) -> None:
        """Weight decay on the inputs. Under layer norm it makes Q smoother, and no smaller."""
        self.net.weights[0].detach().mul_(1 - share)

    def _taken(self, obs: Obs, action: Tensor) -> Tensor:
        """(members, N) outputs for these actions."""
        if action.is_floating_point():
            return self.net(obs, action)[..., 0]
        return self.net(obs).gather(2, action[:, None].expand(self.net.members, -1, -1))[..., 0]

    def _follow(self, target: Tensor) -> None:
        """Change the units to those of `target`, and leave the values as they are."""
        if not math.isfinite(widest(target).sum()):
            raise RunError("Q overflowed: scale the rewards down, or lower critic_lr")
        mean, scale = units_of(target, self.shift, self.scale)
        for net in (self.net, self.target_net):
            weight, bias = net.weights[-1], net.biases[-1]
            if weight.any():  # A new network starts at the mean.
                weight.mul_(self.scale / scale)
                bias.mul_(self.scale).add_(self.shift - mean).div_(scale)
        self.shift.copy_(mean)
        self.scale.copy_(scale)
