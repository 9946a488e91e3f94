"""A recurrent encoder: the minimal GRU of Feng et al. (2024)."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs

_GATES = -4.0, 4.0  # The range of the units' first gate logits: from slow ones to fast ones.
_MOST_GAIN = 30.0


class Recurrent(nn.Module):
    """h = (1 - z)·h_before + z·c, where the gate z and the candidate c see only the observation.

    So a whole sequence takes a parallel scan of log T steps, not a loop of T. The features are the
    observation's, h, and the change c - h_before, magnified by fixed gains of many sizes, as
    a velocity is a tiny difference between two observations.

    Attributes:
        size: the number of features.
    """

    gains: Tensor

    def __init__(self, encoder: nn.Module | None, inputs: int, units: int) -> None:
        super().__init__()
        self.encoder, self.units, self.size = encoder, units, inputs + 2 * units
        self.cell = nn.Linear(inputs, 2 * units)
        self.cell.bias.data[units:] = torch.linspace(*_GATES, units)
        self.register_buffer("gains", _MOST_GAIN ** torch.linspace(-1, 1, units).clamp(min=0))

    def forward(self, given: tuple[Obs, Tensor, Tensor]) -> Tensor:
        """(N, size) features of the arguments of `unroll`."""
        if not (isinstance(given, tuple) and len(given) == 3):
            raise ValueError("a recurrent policy needs its state: use act, one step at a time")
        return self.unroll(*given)[0]

    def unroll(self, obs: Obs, state: Tensor, time: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The features of N rows, and the (N, units) state after each.

        A row whose `time` is one more than that of the row above goes on from it. Any other starts
        from its own `state`.
        """
        x = obs if self.encoder is None else self.encoder(obs)
        candidate, gate = self.cell(x).chunk(2, 1)
        candidate, gate = candidate.tanh(), gate.sigmoid()
        before, after = state, state + gate * (candidate - state)
        if time is not None and (follows := time == time.roll(1) + 1).any():
            follows = follows[:, None]
            carry, after = (1 - gate) * follows, torch.where(follows, gate * candidate, after)
            starts = (~follows[:, 0]).nonzero()[:, 0]
            longest, reach = int(starts.diff(append=starts.new_tensor([len(x)])).max()), 1
            while reach < longest:
                after, carry = (
                    after.addcmul(carry, after.roll(reach, 0)),
                    carry * carry.roll(reach, 0),
                )
                reach *= 2
            before = torch.where(follows, after.roll(1, 0), state)
        return torch.cat([x, after, (self.gains * (candidate - before)).tanh()], 1), after
