"""Policies as plain modules, from a batch of inputs to the parameters of a distribution."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fdiv_torch.models._mlp import mlp
from fdiv_torch.models.features import Normalizer


class TablePolicy(nn.Module):
    """(N,) states to (N, actions) log-probabilities. `probs` is the table, uniform at first."""

    probs: Tensor

    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        uniform = torch.full((states, actions), 1 / actions, dtype=torch.float64)
        self.register_buffer("probs", uniform)

    def forward(self, obs: Tensor) -> Tensor:
        return self.probs.index_select(0, obs).log()


class SoftmaxPolicy(nn.Module):
    """(N, inputs) raw observations to (N, actions) logits."""

    def __init__(self, inputs: int, actions: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__()
        self.normalizer = Normalizer(inputs)
        self.layers = mlp(inputs, hidden, actions)

    def forward(self, obs: Tensor) -> Tensor:
        return self.layers(self.normalizer(obs))


class GaussianPolicy(nn.Module):
    """(N, inputs) raw observations to (N, actions) means. `log_std` is shared by all states."""

    def __init__(self, inputs: int, actions: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__()
        self.normalizer = Normalizer(inputs)
        self.layers = mlp(inputs, hidden, actions)
        self.log_std = nn.Parameter(torch.zeros(actions))

    def forward(self, obs: Tensor) -> Tensor:
        return self.layers(self.normalizer(obs))
