"""Several networks of one shape, which run as one batched matrix product."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.models.policies import NetworkPolicy


class Ensemble(nn.Module):
    """`members` MLPs with layer norm and ReLU, whose outputs start at 0.

    The layer norm keeps the outputs for unseen inputs near those for seen ones.

    Args:
        inputs: the features of an observation, and the numbers of an action if it takes one.
        encoders: none, one that the members share, or one for each.
    """

    def __init__(
        self,
        members: int,
        inputs: int,
        hidden: Sequence[int],
        outputs: int,
        encoders: Sequence[nn.Module] = (),
    ) -> None:
        super().__init__()
        self.members, self.encoders = members, nn.ModuleList(encoders)
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for before, after in pairwise([inputs, *hidden, outputs]):
            reach = before**-0.5
            self.weights.append(torch.empty(members, before, after).uniform_(-reach, reach) * 1.7)
            self.biases.append(torch.empty(members, 1, after).uniform_(-reach, reach))
        self._layers = list(
            zip(self.weights, self.biases, strict=True)
        )  # A list is faster to walk.
        nn.init.zeros_(self.weights[-1])
        nn.init.zeros_(self.biases[-1])

    @classmethod
    def like(
        cls,
        policy: NetworkPolicy,
        members: int,
        actions: int,
        outputs: int,
        *,
        shared: bool = False,
        hidden: Sequence[int] | None = None,
    ) -> Self:
        """With the policy's encoder, widths and device, and `actions` more inputs."""
        inputs, *widths = [x.in_features for x in policy.layers if isinstance(x, nn.Linear)]
        copies = 0 if policy.encoder is None else 1 if shared else members
        encoders: list = [copy.deepcopy(policy.encoder) for _ in range(copies)]
        net = cls(members, inputs + actions, hidden or widths, outputs, encoders)
        return net.to(policy.head.weight.device, torch.float32)

    def forward(self, obs: Obs, action: Tensor | None = None) -> Tensor:
        """Every member's (members, N, outputs) answers to N observations.

        `action` is (N, numbers), or (N, M, numbers) for (members, N·M, outputs) answers.
        """
        if len(self.encoders) > 1:
            return self.head(
                torch.stack([encoder(_floats(obs)) for encoder in self.encoders]), action
            )
        features = self.encoders[0](_floats(obs)) if self.encoders else obs
        return self.head(features.expand(self.members, -1, -1), action)

    def head(self, x: Tensor, action: Tensor | None) -> Tensor:
        """The layers, on (members, N, features)."""
        if action is not None:
            action = action.expand(self.members, *action.shape)
            if action.ndim == 4:
                x, action = x.repeat_interleave(action.shape[2], 1), action.flatten(1, 2)
            x = torch.cat([x, action], 2)
        *hidden, (weight, bias) = self._layers
        for w, b in hidden:
            size = b.shape[2:]  # With a gain and a bias, though idle, the kernel is twice as fast.
            x = torch.layer_norm(torch.baddbmm(b, x, w), size, b.new_ones(size), b.new_zeros(size))
            x = x.relu_()
        return torch.baddbmm(bias, x, weight)


def _floats(obs: Obs) -> Obs:
    return each(Tensor.float, obs)
