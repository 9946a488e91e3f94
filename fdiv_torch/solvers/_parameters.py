"""A module's trained parameters, seen as one vector."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import state_values, terms
from fdiv_torch._math.trees import Obs
from fdiv_torch.dual import DualLoss
from fdiv_torch.transitions import Transitions


def trained(module: nn.Module) -> list[nn.Parameter]:
    return [p for p in module.parameters() if p.requires_grad]


def flatten(tensors: list[nn.Parameter] | tuple[Tensor, ...]) -> Tensor:
    return torch.cat([(t.to_dense() if t.is_sparse else t).reshape(-1) for t in tensors]).detach()


@torch.no_grad()
def assign(parameters: list[nn.Parameter], vector: Tensor) -> None:
    """Copy in place, so that each parameter keeps its storage and dtype."""
    for p, part in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
        p.copy_(part.view_as(p))


def gradient(loss: Tensor, parameters: list[nn.Parameter]) -> Tensor:
    return flatten(torch.autograd.grad(loss, parameters, materialize_grads=True))


def dual_gradient(
    dual: DualLoss, batch: Transitions, eta: Tensor | float, parameters: list[nn.Parameter]
) -> Tensor:
    """The gradient of `dual(batch, eta)`, without the cost of its value: f*' is the weight."""
    advantage, source = terms(dual, batch)
    weight = dual.conjugate.weight(batch.pairs.counted(advantage.detach()) / eta)
    return gradient(batch.pairs.expect(weight * advantage) + source, parameters)


def value_at_best_eta(dual: DualLoss, advantage: Tensor, batch: Transitions) -> tuple[float, float]:
    """The dual without its source term, were these the advantages, and its η."""
    eta, conjugate = dual.eta, dual.conjugate
    if dual.bound is not None:
        eta = conjugate.eta_at_bound(advantage, batch.pairs, dual.bound, eta)
    return float(conjugate.expected(advantage, batch.pairs, eta, dual.bound)), float(eta)


def is_table(net: nn.Module) -> bool:
    """Whether `net` is a plain lookup of one number for each state."""
    return (
        type(net) is nn.Embedding
        and (net.embedding_dim, net.padding_idx, net.max_norm) == (1, None, None)
        and net.weight.requires_grad
    )


@torch.no_grad()
def is_linear(dual: DualLoss, obs: Obs) -> bool:
    """Whether the values at `obs` move along a line when the parameters do."""
    parameters = trained(dual.value_net)
    if not parameters or is_table(dual.value_net):
        return True
    start = flatten(parameters)
    direction = torch.randn(len(start), generator=torch.Generator().manual_seed(0)).to(start)
    values = []
    try:
        for distance in (1, -1, 3):
            assign(parameters, start + distance * direction * start.abs().max().clamp(min=1))
            values.append(state_values(dual.value_net, obs).clone())
    finally:
        assign(parameters, start)
    middle, left, right = values
    rounding = torch.finfo(start.dtype).eps ** 0.5 * torch.stack(values).abs().max()
    return bool((left + right - 2 * middle).abs().max() <= rounding)


@torch.no_grad()
def centre_baseline(dual: DualLoss, batch: Transitions) -> None:
    """Move λ to the mean advantage, unless that is worse: rewards may sit far from 0."""
    if dual.baseline is None or not dual.baseline.requires_grad:
        return
    advantage, _ = terms(dual, batch)
    mean = batch.pairs.expect(advantage)
    here, there = (value_at_best_eta(dual, a, batch)[0] for a in (advantage, advantage - mean))
    if there + mean < here:
        dual.baseline.add_(mean)
