"""A small policy's forward pass through NumPy, whose fixed cost is a fifth of PyTorch's."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from fdiv_torch.models.features import CLIP
from fdiv_torch.models.policies import NetworkPolicy

_ACTIVATIONS: dict[type, Callable] = {nn.Tanh: np.tanh, nn.ReLU: lambda x: np.maximum(x, 0)}
_MOST_PRODUCTS = 250_000  # Rows times weights. Past it, the fixed cost matters little.


def in_numpy(policy: nn.Module, rows: int) -> Callable[[np.ndarray], Tensor] | None:
    """`policy.forward` for that many flat observations, until it next learns; or None if unfit."""
    if not isinstance(policy, NetworkPolicy) or policy.encoder is not None:
        return None
    normalizer, layers = policy.normalizer, [*policy.layers]
    kinds = [_ACTIVATIONS.get(type(layer)) for layer in layers[1::2]]
    small = rows * sum(p.numel() for p in policy.parameters()) <= _MOST_PRODUCTS
    if normalizer is None or normalizer.skewed is not None or None in kinds:
        return None
    if not (small and policy.head.weight.is_cpu):
        return None
    mean, std = normalizer.mean.numpy(), normalizer.std.numpy()
    std = std + (std == 0)
    *hidden, head = ([p.detach().numpy().T for p in layer.parameters()] for layer in layers[::2])

    def forward(obs: np.ndarray) -> Tensor:
        x = np.minimum(np.maximum((obs - mean) / std, -CLIP), CLIP).astype(np.float32)
        for (weight, bias), activation in zip(hidden, filter(None, kinds), strict=True):
            x = activation(x @ weight + bias)
        return torch.from_numpy(x @ head[0] + head[1])

    return forward
