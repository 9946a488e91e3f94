"""How the advantages depend on the parameters of a linear value function."""

from functools import reduce

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from fdiv_torch._math.trees import Obs, each
from fdiv_torch._math.values import inputs_for
from fdiv_torch._nn.parameters import is_table, trained
from fdiv_torch.dual import DualLoss
from fdiv_torch.transitions import Transitions

MAX_DENSE_CELLS = 200_000_000
_SPARSE_FROM = 50_000  # Cells. Below this a dense product is the faster one.


def jacobian(dual: DualLoss, batch: Transitions) -> Tensor:
    """(pairs, parameters) in float64: d(A - λ)/d(λ, θ). Sparse for a large table."""
    pairs, device = batch.pairs, batch.reward.device
    size = sum(p.numel() for p in trained(dual))
    offset = size - sum(p.numel() for p in trained(dual.value_net))  # 1 if λ is trained.
    ones = torch.ones(len(batch), dtype=torch.float64, device=device)
    terms = [(batch.obs, -ones)]
    if batch.target is None:
        ends = batch.terminated if dual.baseline is None else None
        terms.append((batch.next_obs, dual.gamma * (ones if ends is None else ones * ~ends)))

    if is_table(dual.value_net):
        entries = [(obs.reshape(-1) + offset, factor) for obs, factor in terms]
        entries += [(torch.zeros_like(entries[0][0]), -ones)] * offset
        count = len(batch) if pairs.mass is None else len(pairs.mass)
        rows = pairs.to_rows(torch.arange(count, device=device)).repeat(len(entries))
        columns = torch.cat([index for index, _ in entries]).long()
        values = torch.cat([factor * pairs.share for _, factor in entries])
        if count * size < _SPARSE_FROM:
            flat = ones.new_zeros(count * size).index_add_(0, rows * size + columns, values)
            return flat.view(count, size)
        index = torch.stack([rows, columns])
        return torch.sparse_coo_tensor(
            index, values, (count, size), check_invariants=False
        ).coalesce()

    if len(batch) * size > MAX_DENSE_CELLS:
        raise ValueError(
            f"solver='newton' takes at most {MAX_DENSE_CELLS:,} rows x parameters, got "
            f"{len(batch):,} x {size:,}: use solver='adam'"
        )
    blocks = [-ones[:, None]] * offset
    if size > offset:
        blocks.append(reduce(torch.add, (k[:, None] * _features(dual, obs) for obs, k in terms)))
    return pairs.average(torch.cat(blocks, dim=1))


def _features(dual: DualLoss, obs: Obs) -> Tensor:
    """(N, parameters): the gradient of each row's value."""
    net = dual.value_net
    parameters = {name: p.detach() for name, p in net.named_parameters() if p.requires_grad}

    def value(parameters: dict[str, Tensor], row: Obs) -> Tensor:
        return functional_call(net, parameters, (each(lambda x: x.unsqueeze(0), row),)).sum()

    grads = vmap(grad(value), in_dims=(None, 0))(parameters, inputs_for(net, obs))
    return torch.cat([g.reshape(len(g), -1) for g in grads.values()], dim=1).double()
