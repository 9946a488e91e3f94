"""The multi-layer perceptron behind values and policies."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from torch import nn

Activation = Literal["silu", "tanh", "relu"]

# Each with a gain on PyTorch's first weights, which would leave it nearly linear.
_ACTIVATIONS = {"silu": (nn.SiLU, 2.0), "tanh": (nn.Tanh, 1.7), "relu": (nn.ReLU, 1.7)}


def mlp(inputs: int, hidden: Sequence[int], outputs: int, activation: Activation) -> nn.Sequential:
    """Its output starts at exactly 0: a value of nothing, or a uniform policy."""
    if activation not in _ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, got {activation!r}")
    kind, gain = _ACTIVATIONS[activation]
    sizes = [inputs, *hidden]
    layers: list[nn.Module] = []
    for before, after in pairwise(sizes):
        layer = nn.Linear(before, after)
        layer.weight.data *= gain
        layers += [layer, kind()]
    head = nn.Linear(sizes[-1], outputs)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return nn.Sequential(*layers, head)
