"""The three mean squared errors of section 4.5. By Jensen's inequality, MSDTDE ≥ MSDA ≥ MSDBE.

All square the differential TD error δ = r - E r + v(s') - v(s), and differ in what they average
first. They are average-reward objectives: `next_obs` is the state that play goes on from.
"""

import torch
from torch import Tensor, nn

from fdiv_torch._math.pairs import Pairs
from fdiv_torch._math.trees import leaves
from fdiv_torch._math.values import state_values
from fdiv_torch.transitions import Transitions


def msdtde(value_net: nn.Module, batch: Transitions) -> Tensor:
    """E δ²: the mean squared differential TD error."""
    return _mean_square(value_net, batch, None)


def msda(value_net: nn.Module, batch: Transitions) -> Tensor:
    """E (E[δ | s, a])²: the mean squared differential advantage, which the dual is at α = 2.

    The pairs are the batch's groups. Without `group` each row is its own, as in `DualLoss`.
    """
    return _mean_square(value_net, batch, batch.group)


def msdbe(value_net: nn.Module, batch: Transitions) -> Tensor:
    """E (E[δ | s])²: the mean squared differential Bellman error. Equal `obs` are one state."""
    rows = [leaf.detach().reshape(len(batch), -1) for leaf in leaves(batch.obs).values()]
    ids = [row.unique(dim=0, return_inverse=True)[1] for row in rows]
    _, state = torch.stack(ids, 1).unique(dim=0, return_inverse=True)
    return _mean_square(value_net, batch, state)


def _mean_square(value_net: nn.Module, batch: Transitions, group: Tensor | None) -> Tensor:
    pairs = Pairs(group, batch.weight)
    drift = state_values(value_net, batch.next_obs) - state_values(value_net, batch.obs)
    reward = pairs.average(batch.reward.to(drift.dtype))
    return pairs.expect((reward - pairs.expect(reward) + pairs.average(drift)).square())
