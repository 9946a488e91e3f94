"""Policies as plain modules. Called, they give logits or means; `distribution` gives actions."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import cast

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.models._mlp import Activation, mlp
from fdiv_torch.models.distributions import (
    Categorical,
    Distribution,
    Gaussian,
    Joint,
    SquashedGaussian,
)
from fdiv_torch.models.features import Normalizer
from fdiv_torch.models.recurrent import Recurrent


class TablePolicy(nn.Module):
    """(N,) states to (N, actions) log-probabilities. `probs` is the table, uniform at first."""

    probs: Tensor

    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        uniform = torch.full((states, actions), 1 / actions, dtype=torch.float64)
        self.register_buffer("probs", uniform)

    def forward(self, obs: Tensor) -> Tensor:
        return self.probs.index_select(0, obs).log()

    def distribution(self, obs: Tensor, mask: Tensor | None = None) -> Categorical:
        """Over the actions that the (N, actions) `mask` allows."""
        return Categorical(self(obs), mask)


class NetworkPolicy(nn.Module):
    """Raw observations to the logits of some discrete choices, then the means of some reals.

    An action is (N,) indices for one choice alone, and else (N, choices + reals) numbers.

    Args:
        inputs: the numbers in an observation or, with an `encoder`, in its output.
        choices: the number of options of each choice.
        reals: the number of real actions. Their `log_std` is shared by all states.
        hidden, activation: of the layers.
        encoder: a module between the normalizer and the layers.
        squashed: for reals alone, in `ReplayLearner`. They go through tanh, into (-1, 1), and each
            state has its own `log_std`, from as many more outputs. A share `epsilon` of the
            draws is uniform; the learner sets it.
        normalizer: by default a new one, or none with an `encoder`.
    """

    log_std: nn.Parameter | None
    epsilon: Tensor

    def __init__(
        self,
        inputs: int,
        choices: Sequence[int] = (),
        reals: int = 0,
        hidden: Sequence[int] = (64, 64),
        *,
        activation: Activation = "tanh",
        encoder: nn.Module | None = None,
        normalizer: Normalizer | None = None,
        squashed: bool = False,
    ) -> None:
        super().__init__()
        if not choices and reals < 1:
            raise ValueError("a policy needs some choices or some reals")
        if squashed and choices:
            raise ValueError("only a policy of reals alone can be squashed")
        self.choices, self.reals, self.squashed = tuple(choices), reals, squashed
        self.encoder = encoder
        self.normalizer = Normalizer(inputs) if normalizer is encoder is None else normalizer
        self.layers = mlp(inputs, hidden, sum(choices) + reals * (1 + squashed), activation)
        shared = nn.Parameter(torch.zeros(reals)) if reals and not squashed else None
        self.register_parameter("log_std", shared)
        self.register_buffer("epsilon", torch.tensor(0.0) if squashed else None)

    def forward(self, obs: Obs) -> Tensor:
        return self.outputs(self._normalized(obs))

    def distribution(self, obs: Obs, mask: Tensor | None = None) -> Distribution:
        """Over the actions that `mask` allows: (N, sum of choices), true for each legal option."""
        return self.given(self._normalized(obs), mask)

    def given(self, inputs: Obs, mask: Tensor | None = None) -> Distribution:
        """`distribution`, for observations that have been through the normalizer already."""
        return self.from_outputs(self.outputs(inputs), mask)

    def step(
        self, obs: Obs, state: Tensor, mask: Tensor | None = None
    ) -> tuple[Distribution, Tensor]:
        """`distribution` for a policy whose encoder is recurrent, with its next state."""
        assert isinstance(self.encoder, Recurrent)
        inputs = each(lambda leaf: leaf.to(self.head.weight.dtype), self._normalized(obs))
        features, state = self.encoder.unroll(inputs, state)
        return self.from_outputs(self.layers(features), mask), state

    def from_outputs(self, outputs: Tensor, mask: Tensor | None) -> Distribution:
        """The distribution that some outputs of the layers stand for."""
        if self.squashed:
            mean, spread = outputs.chunk(2, 1)  # At first σ is 0.6, and actions are near uniform.
            log_std = (spread + 1.5).sigmoid() * 5.5 - 5
            return SquashedGaussian(mean, log_std, self.epsilon)
        if self.log_std is None and len(self.choices) == 1:
            return Categorical(outputs, mask)
        if self.log_std is not None and not self.choices:
            return Gaussian(outputs, self.log_std)
        parts: list[Categorical | Gaussian] = []
        widths, start = [], 0
        for options, alike in groupby(self.choices):
            shape = len(list(alike)), options
            span = slice(start, start := start + math.prod(shape))
            legal = None if mask is None else mask[:, span].unflatten(1, shape)
            parts.append(Categorical(outputs[:, span].unflatten(1, shape), legal))
            widths.append(shape[0])
        if self.log_std is not None:
            parts.append(Gaussian(outputs[:, start:], self.log_std))
            widths.append(len(self.log_std))
        return Joint(parts, widths)

    def _normalized(self, obs: Obs) -> Obs:
        return obs if self.normalizer is None else self.normalizer(obs)

    def outputs(self, inputs: Obs) -> Tensor:
        """`forward`, for observations that have been through the normalizer already."""
        encoder, dtype = self.encoder, self.head.weight.dtype
        inputs = each(lambda leaf: leaf.to(dtype), inputs)
        return self.layers(inputs if encoder is None else encoder(inputs))

    @property
    def head(self) -> nn.Linear:
        """The last layer."""
        *_, head = self.layers
        return cast(nn.Linear, head)


class SoftmaxPolicy(NetworkPolicy):
    """(N, inputs) raw observations to (N, actions) logits."""

    def __init__(self, inputs: int, actions: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__(inputs, [actions], 0, hidden, activation="silu")


class GaussianPolicy(NetworkPolicy):
    """(N, inputs) raw observations to (N, actions) means. `log_std` is shared by all states."""

    def __init__(self, inputs: int, actions: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__(inputs, [], actions, hidden, activation="silu")
