"""The multi-layer perceptron behind values and policies."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn


def mlp(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Its output starts at exactly 0: a value of nothing, or a uniform policy."""
    sizes = [inputs, *hidden]
    layers: list[nn.Module] = []
    for before, after in pairwise(sizes):
        layer = nn.Linear(before, after)
        layer.weight.data *= 2  # PyTorch's default would leave SiLU nearly linear.
        layers += [layer, nn.SiLU()]
    head = nn.Linear(sizes[-1], outputs)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return nn.Sequential(*layers, head)
