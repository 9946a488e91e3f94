"""What an optimiser needs of a `DualLoss`, beside its value."""

import torch
from torch import Tensor

from fdiv_torch._math.pairs import counted
from fdiv_torch._math.trees import Obs
from fdiv_torch._math.values import state_values
from fdiv_torch._nn.parameters import assign, flatten, is_table, trained
from fdiv_torch.dual import DualLoss, dual_loss
from fdiv_torch.transitions import Transitions


def dual_surrogate(dual: DualLoss, batch: Transitions, eta: Tensor | float) -> Tensor:
    """It has the gradient of `dual(batch, eta)` without the cost of its value, as f*' is w."""
    advantage, source = dual.terms(batch)
    weight = dual.conjugate.weight(counted(advantage.detach(), batch.pairs.mass) / eta)
    return batch.pairs.expect(weight * advantage) + source


def value_at_best_eta(dual: DualLoss, advantage: Tensor, batch: Transitions) -> tuple[float, float]:
    """The dual without its source term, were these the advantages, and its η."""
    eta, conjugate = dual.eta, dual.conjugate
    if dual.bound is not None:
        eta = conjugate.eta_at_bound(advantage, batch.pairs.mass, dual.bound, eta)
    return float(
        dual_loss(advantage, advantage.new_zeros(()), conjugate, eta, dual.bound, batch.pairs.mass)
    ), float(eta)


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
    advantage, _ = dual.terms(batch)
    mean = batch.pairs.expect(advantage)
    here, there = (value_at_best_eta(dual, a, batch)[0] for a in (advantage, advantage - mean))
    if there + mean < here:
        dual.baseline.add_(mean)
