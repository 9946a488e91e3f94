"""A module's trained parameters, seen as one vector."""

import torch
from torch import Tensor, nn


def trained(module: nn.Module) -> list[nn.Parameter]:
    return [p for p in module.parameters() if p.requires_grad]


def flatten(tensors: list[nn.Parameter] | tuple[Tensor, ...]) -> Tensor:
    return torch.cat([(t.to_dense() if t.is_sparse else t).reshape(-1) for t in tensors]).detach()


@torch.no_grad()
def assign(parameters: list[nn.Parameter], vector: Tensor) -> None:
    """Copy in place, so that each parameter keeps its storage and dtype."""
    for p, part in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
        p.copy_(part.view_as(p))


@torch.no_grad()
def follow(slow: nn.Module, fast: nn.Module, rate: float) -> None:
    """Polyak averaging. Buffers, such as those of batch norm, are copied."""
    for behind, ahead in zip(slow.parameters(), fast.parameters(), strict=True):
        behind.lerp_(ahead, rate)
    for name, buffer in fast.named_buffers():
        slow.get_buffer(name).copy_(buffer)


def gradient(loss: Tensor, parameters: list[nn.Parameter]) -> Tensor:
    return flatten(torch.autograd.grad(loss, parameters, materialize_grads=True))


def is_table(net: nn.Module) -> bool:
    """Whether `net` is a plain lookup of one number for each state."""
    return (
        type(net) is nn.Embedding
        and (net.embedding_dim, net.padding_idx, net.max_norm) == (1, None, None)
        and net.weight.requires_grad
    )
